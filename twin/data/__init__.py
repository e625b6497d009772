"""What a scan yields: readings, tallies and photon lists."""
