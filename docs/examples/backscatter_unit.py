"""A scanner of your own: a flying-spot backscatter unit, which sees a parcel on a belt from one side only."""

import sys

import twin

small = "--small" in sys.argv


def backscatter_unit(kvp: float = 140.0, heads: int = 5) -> twin.Scanner:
    """A pencil sweeps the parcel while it passes, and two large counters beside the tube catch what comes back."""
    tube = twin.Source(
        spectrum=twin.Spectrum.tube(kvp, filters={"Al": 2.0}),
        position=(0, -220, 0),
        collimator=twin.PencilBeam(diameter=4.0),
        mas=0.5,
    )
    counter = twin.BinnedCounter(edges=(25, 50, 70, 140), sensor=twin.Sensor(material="CdTe", thickness=2.0))
    panels = [
        twin.Detector(name=name, layout=twin.Panel(center=(x, -110, 0), shape=(1, 8), pitch=25.0), response=counter)
        for name, x in (("left", -210), ("right", 210))
    ]
    return twin.Scanner(
        name="backscatter_unit",
        sources=[tube],
        detectors=panels,
        motion=[twin.Belt(steps=heads, step=160 / heads, direction=(1, 0, 0)), twin.Sweep(steps=51, step_deg=1.0)],
        exposure_time=0.1,
        grid=twin.Grid(shape=(10, 16), spacing=6.0),
        model=twin.ComptonScatter(histories=0),
        method="tv",
    )


scanner = backscatter_unit(heads=3 if small else 7)
parcel = twin.Phantom(
    [
        twin.Box(material="cardboard", size=(84, 48, 100)),
        twin.Cylinder(material="water", radius=14, height=80, center=(-18, -4, 0), label="bottle"),
        twin.Box(material="pmma", size=(24, 18, 80), center=(24, 3, 0), label="block"),
    ]
)
engines = {
    "analytic": twin.Analytic(scatter_points=256),
    "monte carlo": twin.MonteCarlo(histories=10**5 if small else 10**6, max_scatters=1, noise=False),
}
scans = {name: scanner.acquire(parcel, engine, seed=0) for name, engine in engines.items()}
totals = {name: sum(float(counts.sum()) for counts in scan.counts.values()) for name, scan in scans.items()}
scores = {name: twin.score(scanner.reconstructor().reconstruct(scan)) for name, scan in scans.items()}
print(totals, scores, sep="\n")
