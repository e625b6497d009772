"""Makes the checkout's own Python environment when it is missing or out of date, and runs commands in it."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("TWIN_VENV") or ROOT / ".venv")
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(*extras: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before anything is installed
        sys.exit(f"scanner-twin needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamps = [FOLDER / f"installed-{name}" for name in ("core", *extras)]
    if PYTHON.exists() and all(stamp.exists() and stamp.read_text() == digest for stamp in stamps):
        return
    print(f"Installing into {FOLDER}. This takes a minute or two, once.", file=sys.stderr)
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    steps = [[PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]]
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        steps.insert(0, [sys.executable, "-m", "venv", FOLDER])
    for step in steps:
        done = subprocess.run(step, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}\nThe environment could not be made. On Debian or Ubuntu, python3-venv is needed.")
    for stamp in stamps:
        stamp.write_text(digest)


def run(arguments: list[str], *extras: str) -> None:
    """Replace this process by the environment's Python."""
    prepare(*extras)
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.run(command).returncode)
    os.execv(PYTHON, command)
