"""Photon transport for any scanner and phantom."""
