"""Runs the full-size jobs of one folder. Each is a module with `run(report)`, and gets a process of its own."""

import argparse
import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


class Report:
    """Prints each figure beside its target, and keeps them all as JSON."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.rows: list[dict[str, Any]] = []
        folder.mkdir(parents=True, exist_ok=True)

    def figure(self, what: str, value: float, *, least: float | None = None, most: float | None = None) -> None:
        met = bool((least is None or value >= least) and (most is None or value <= most))
        target = " and ".join(f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if bound is not None)
        print(
            f"  {what:<96} {value:>10.4g}  {target:<22} {'' if not target else 'met' if met else 'MISSED'}", flush=True
        )
        self.rows.append({"what": what, "value": float(value), "target": target, "met": met})
        self.path(".json").write_text(json.dumps(self.rows, indent=1), "utf-8")

    def path(self, ending: str) -> Path:
        return self.folder / f"{self.name}{ending}"


def seconds(job: Callable[[], Any], repeats: int = 3, *, warm: bool = True) -> float:
    """The shortest of some runs, after one to compile and fill the caches."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times[warm:])


def peak_gb() -> float:
    """This process's largest resident memory so far."""
    if sys.platform == "win32":
        import psutil  # it comes with dask.distributed, and knows the peak only on Windows

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1024e-9)


def main() -> None:
    kind = sys.argv[1]
    known = sorted(path.stem for path in (ROOT / "tools" / kind).glob("[a-z]*.py"))
    parser = argparse.ArgumentParser(description=f"Run the {kind}: {', '.join(known)}.")
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for figures and pictures")
    options = parser.parse_args(sys.argv[2:])
    names = options.names or known
    if unknown := set(names) - set(known):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    if len(names) > 1:
        runs = [subprocess.run([sys.executable, __file__, kind, name, "--out", options.out]) for name in names]
        sys.exit(max(run.returncode for run in runs))
    module, report = importlib.import_module(f"{kind}.{names[0]}"), Report(options.out / kind, names[0])
    print(f"{names[0]}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
    module.run(report)
    report.figure("peak memory of this run, GB", peak_gb())
    sys.exit(not all(row["met"] for row in report.rows))


if __name__ == "__main__":
    main()
