"""Studies: many designs, evaluated alike."""
