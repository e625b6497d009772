"""From measurements to maps."""
