"""What sends the beam: sources, their filters and their collimators."""
