"""The analytic direct beam, with Monte Carlo scatter from a coarse lattice of pixels and exposures."""
