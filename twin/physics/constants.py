"""Physical constants (CODATA 2018) in the project's units."""

ELECTRON_ENERGY = 510.99895  # keV
ELECTRON_RADIUS = 2.8179403262e-12  # mm
AVOGADRO = 6.02214076e23  # 1/mol
HC = 12.398419843  # keV·Å
GRAY = 1.602176634e-16 / 1e-6  # of 1 keV in 1 mm³ at 1 g/cm³

# xraylib's tables cover these energies, in keV.
LOWEST_ENERGY = 1.0
HIGHEST_ENERGY = 800.0
