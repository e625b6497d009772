"""From a CTSimU scenario to a scanner, a phantom and grey values."""
