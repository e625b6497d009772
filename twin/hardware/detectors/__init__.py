"""The whole detection chain: pixels, their collimators, their response and their faults."""
