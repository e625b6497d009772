"""The parts of a scanner."""
