"""Beams, and the direct and once-scattered photons through a phantom's exact shapes."""
