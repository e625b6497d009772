"""Which voltages, filter and detector measure the materials in a bag best, at one dose?"""

import sys

import twin

small = "--small" in sys.argv
study = twin.Study(
    {"two scans": "dual_energy_ct", "sandwich": "dual_energy_ct", "counting": "dual_energy_ct"},
    "luggage",
    name="Dual-energy CT: voltages, filter and detector",
    alternative={"shapes.water.material": twin.Material.mixture({"water": 0.99, "salt": 0.01}, density=1.0)},
    region="water",
    materials=["water", "aluminium"],
    figures=["cramer_rao", "d_prime", "tube_load"],
    set={
        "sandwich.detector": "sandwich",
        "counting.detector": "counting",
        "views": 24 if small else 180,
        "columns": 48 if small else 256,
    },
    vary={
        "two scans.sources.low.spectrum.kvp": [80] if small else [70, 80, 95],
        "two scans.sources.high.spectrum.kvp": [130] if small else [130, 160],
        "two scans.sources.high.spectrum.filters.Sn": [0, 0.6],
    },
    equal="dose",
)
results = study.run("dual-energy-study")
print(results.ranked("cramer_rao.aluminium").drop(columns="key").to_string())
