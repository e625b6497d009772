"""Acquisition: from hardware and a phantom to counts."""
