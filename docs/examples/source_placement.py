"""Where should the limited-view scanner's three sources go? Search on some bags, and judge on others."""

import sys

import phantoms
import scanners
import twin

small = "--small" in sys.argv


def layout(first=90.0, second=45.0, third=-22.5):
    """The testbed with its sources at these angles, at half its sampling. The defaults are the paper's."""
    coarse = 6 if small else 2
    return scanners.limited_view_compton((first, second, third)).with_changes(
        {
            "motion.steps": 141 // coarse,
            "motion.step_deg": 0.4 * coarse,
            "detectors.response.bins": 8,
            "grid": twin.Grid(shape=(80 // coarse, 108 // coarse), spacing=4.0 * coarse),
        }
    )


def bags(seeds):
    return [phantoms.luggage(seed, metal=False) for seed in seeds]


# Transmission alone is quick, so it guides the search. A second check uses scatter too.
quick = {"engine": twin.Analytic(scatter=False), "method": twin.Joint(data="transmission", iterations=1)}
full = {"engine": twin.Analytic(scatter_points=64), "method": twin.Joint()}
with twin.cluster():
    search = twin.Study(
        layout,
        bags(range(1 if small else 3)),
        name="Three sources: the search",
        vary={"first": {"low": 65, "high": 125}, "second": {"low": 20, "high": 65}, "third": {"low": -45, "high": 20}},
        goals=["nmse"],
        evaluations=2 if small else 32,
        repeats=1,
        **quick,
    ).run("placement-search")
    angles = search.ranked().iloc[0][["first", "second", "third"]]
    for name, count, settings in [("quick", 1, quick)] if small else [("quick", 24, quick), ("full", 6, full)]:
        check = twin.Study(
            {"paper": layout(), "found": layout(*angles)},
            bags([100]),
            name="Three sources: unseen bags",
            vary={"phantom": bags(range(100, 100 + count))},
            figures=["nmse", "ssim", "coverage"],
            repeats=1,
            **settings,
        ).run("placement-check")
        paper, found = check.table.nmse.to_numpy().reshape(2, count)
        gain = f"{(paper - found).mean():.4f} ± {(paper - found).std() / max(count - 1, 1) ** 0.5:.4f}"
        print(f"{name}: {paper.mean():.4f} to {found.mean():.4f}, by {gain}; better on {(found < paper).sum()} bags")
print(angles)
