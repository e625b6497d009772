"""Solvers, their priors and their results. They know no scanner."""
