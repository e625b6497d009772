"""Operators derived from the hardware."""
