"""Studies and Monte Carlo on real Dask processes, all on loopback."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from rigs import ct, disc

import twin
from twin.base.cluster import chosen_cluster

SCRIPT = """
import os, signal, sys, time, pathlib, twin

FOLDER = pathlib.Path(sys.argv[1])

def diameter(prediction):
    value = prediction.phantom.shapes[0].radius * 2
    with (FOLDER / "calls").open("a") as log:
        print(value, file=log)
    if value == 30 and not (FOLDER / "died").exists():
        (FOLDER / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    while value > 50 and not (FOLDER / "go on").exists():
        time.sleep(0.1)
    return value

study = twin.Study("dual_energy_ct", "water_cylinder", figures=[diameter], equal=None,
                   set={"views": 4, "columns": 8}, vary={"phantom.diameter": range(10, 90, 10)})
with twin.cluster(workers=int(sys.argv[2])):  # with no guard for __main__, as users write it
    study.run(FOLDER / sys.argv[3])
"""


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_kills_lose_no_finished_point(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    started = subprocess.Popen([sys.executable, script, tmp_path, "2", "study"])
    try:
        until(lambda: len(list(tmp_path.glob("study/points/[!.]*.h5"))) >= 3 or started.poll() is not None)
        until((tmp_path / "died").exists)
        family = psutil.Process(started.pid).children(recursive=True)
        listening = [each for child in family for each in _sockets(child) if each.status == "LISTEN"]
        assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
    finally:
        started.kill()
        started.wait()
        (tmp_path / "go on").touch()
    until(lambda: not any(map(_alive, family)), 60)
    stored = len(list(tmp_path.glob("study/points/[!.]*.h5")))
    (tmp_path / "calls").unlink()
    (tmp_path / "died").touch()
    subprocess.run([sys.executable, script, tmp_path, "0", "study"], check=True)
    assert len((tmp_path / "calls").read_text().split()) == 8 - stored
    assert pd.read_csv(tmp_path / "study" / "table.csv").diameter.tolist() == list(range(10, 90, 10))


def _sockets(process):
    try:
        return process.net_connections()
    except psutil.NoSuchProcess:
        return []


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A cluster as a user would start it, with two worker processes."""
    file, dask = tmp_path_factory.mktemp("dask") / "scheduler.json", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {
        "stderr": subprocess.DEVNULL,
        "env": os.environ | {"NUMBA_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
    }
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local], **quiet)]
    processes.append(subprocess.Popen([*dask, "worker", "--nworkers", "2", "--nthreads", "1", *local], **quiet))
    try:
        until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"]
    finally:
        for process in processes[::-1]:
            process.terminate()
            process.wait()


def test_a_cluster_gives_the_same_table_though_a_worker_dies(scheduler, tmp_path):
    parent, mark = os.getpid(), tmp_path / "died"

    def crash(prediction):
        if os.getpid() != parent and len(prediction.scanner.exposures.beam) == 12 and not mark.exists():
            mark.touch()
            os._exit(1)
        return 0

    settings = {"vary": {"motion.views": [8, 12, 16, 20]}, "figures": ["nmse", "dose", crash], "repeats": 2}
    study = twin.Study(ct(columns=24), disc(), **settings)
    with twin.cluster(workers=0):
        expected = study.run().table
    with twin.cluster(scheduler):
        found = study.run().table
    assert mark.exists()
    pd.testing.assert_frame_equal(found.drop(columns="key"), expected.drop(columns="key"), check_exact=True)


def test_monte_carlo_is_the_same_to_the_last_bit(scheduler):
    scanner, grid = ct(views=2, columns=8), twin.Grid(shape=(4, 4), spacing=30.0)
    engine = twin.MonteCarlo(histories=4_500_000, variance_reduction=False, dose_grid=grid, noise=False)
    expected = scanner.acquire(disc(), engine, seed=3)
    with twin.cluster(scheduler):
        found = scanner.acquire(disc(), engine, seed=3)
    for one, other in zip(found.transport.estimates, expected.transport.estimates, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_bad_address_is_named():
    with pytest.raises(twin.SettingError, match="No Dask scheduler"), twin.cluster("nonsense://here"):
        ct(views=2).acquire(disc(), twin.MonteCarlo(histories=100))


def test_jobs_fail_that_kill_their_worker_or_have_none_left(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")  # fewer restarts to wait for
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1ms")  # Dask would give up each dead worker

    def job(fate):
        return {"die": os._exit, "exit": sys.exit}.get(fate, str)(1)

    with twin.cluster(workers=1), chosen_cluster() as cluster:
        found = dict(cluster.as_finished(job, [(fate, fate) for fate in ("die", "exit", "live")]))
        assert ("died each time" in str(found["die"]), str(found["exit"]), found["live"]) == (
            True,
            "SystemExit: 1",
            "1",
        )
        monkeypatch.setattr("twin.base.cluster._DESERTED", 0.5)
        cluster.client.retire_workers(list(cluster.client.nthreads()), close_workers=True)
        study = twin.Study(ct(columns=8), disc(), figures=["counts"], equal=None, vary={"motion.views": [2, 3, 4, 5]})
        with pytest.warns(twin.TwinWarning, match="4 of 4 points failed.*No worker was left"):
            study.run()
        with pytest.raises(twin.TwinError, match="No worker was left"):
            list(cluster.in_order(job, ["live"]))
