"""Runs the tests marked `lowest` on the lowest versions that pyproject.toml allows. Arguments replace that choice."""

import ast
import hashlib
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import environment

FOLDER = environment.FOLDER.with_name(f"{environment.FOLDER.name}-lowest")
PYTHON = FOLDER / environment.PYTHON.relative_to(environment.FOLDER)
_FOR_TESTS = "hypothesis", "psutil", "pytest", "pytest-xdist"  # no user has these, so the newest will do


def _pip_settings() -> dict[str, str]:
    listed = subprocess.check_output([environment.PYTHON, "-m", "pip", "config", "list"], text=True)
    found = dict(line.split("=", 1) for line in listed.splitlines() if "=" in line)
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")  # the later wins
        for key, value in found.items()
        if key.startswith(section)
    }


def _is_there(place: str) -> bool:
    """Pip passes over a folder that is missing, and uv stops."""
    address = urlparse(place)
    folder = url2pathname(address.path) if address.scheme == "file" else place  # C:\wheels has the "scheme" c
    return address.scheme in ("http", "https") or Path(folder).exists()


def _uv_variables() -> dict[str, str]:
    """uv does not read pip's settings. They go by the environment, since an index's address may hold a password."""
    pip = _pip_settings()
    variables = {
        "UV_INDEX_URL": pip.get("index-url"),
        "UV_EXTRA_INDEX_URL": " ".join(filter(_is_there, pip.get("extra-index-url", "").split())),
        "UV_FIND_LINKS": ",".join(filter(_is_there, pip.get("find-links", "").split())),
        "UV_INDEX_STRATEGY": "unsafe-best-match",  # look in every index, as pip does
        "UV_INSECURE_HOST": " ".join(pip.get("trusted-host", "").split()),
        "SSL_CERT_FILE": pip.get("cert"),
        "ALL_PROXY": pip.get("proxy"),
    }
    return {name: value for name, value in variables.items() if value} | dict(os.environ)


def prepare() -> None:
    project = environment.ROOT / "pyproject.toml"
    digest = hashlib.sha256(project.read_bytes() + Path(__file__).read_bytes() + bytes(environment.ROOT)).hexdigest()
    if PYTHON.exists() and (stamp := FOLDER / "installed").exists() and stamp.read_text("utf-8") == digest:
        return
    install, variables = ["pip", "install", "--python", PYTHON], _uv_variables()
    for step in (
        ["venv", "--clear", "--python", environment.PYTHON, FOLDER],
        [*install, "--resolution", "lowest-direct", "--only-binary", ":all:", "--requirements", project],
        [*install, "--no-deps", "--editable", environment.ROOT],
        [*install, *_FOR_TESTS],
    ):
        if subprocess.run([environment.PYTHON, "-m", "uv", "--quiet", *step], env=variables).returncode:
            sys.exit(f"The environment of lowest versions could not be made in {FOLDER}.")
    (FOLDER / "installed").write_text(digest, "utf-8")


if __name__ == "__main__":
    environment.prepare("dev")  # which has uv
    prepare()
    # Kernels and spectra that newer libraries made must not stand in for those of the old ones.
    caches = {"NUMBA_CACHE_DIR": str(FOLDER / "kernels"), "TWIN_CACHE": str(FOLDER / "spectra")}
    # uv compiles no bytecode, and without any each process takes ten seconds to start.
    caches |= {"PYTHONPYCACHEPREFIX": str(FOLDER / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
    variables = {"OMP_NUM_THREADS": "1"} | dict(os.environ) | caches
    arguments = sys.argv[1:] or ["-m", "lowest", "--numprocesses=2", "--dist=worksteal", "--disable-warnings"]
    sys.exit(subprocess.run([PYTHON, "-m", "pytest", *arguments], cwd=environment.ROOT, env=variables).returncode)
