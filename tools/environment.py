"""Makes the checkout's own Python environment when it is missing or out of date, and runs commands in it."""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("TWIN_VENV") or ROOT / ".venv").absolute()
PYTHON = FOLDER / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")


def prepare(*extras: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before anything is installed
        sys.exit(f"scanner-twin needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamps = [FOLDER / f"installed-{name}" for name in ("core", *extras)]
    if PYTHON.exists() and all(stamp.exists() and stamp.read_text("utf-8") == digest for stamp in stamps):
        return
    print(f"Installing into {FOLDER}. This takes a minute or two, once.", file=sys.stderr)
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    steps = [[PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]]
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        steps.insert(0, [sys.executable, "-m", "venv", FOLDER])
    for step in steps:
        done = subprocess.run(step, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
        if done.returncode:
            sys.exit(f"{done.stdout}\nThe environment could not be made. On Debian or Ubuntu, python3-venv is needed.")
    for stamp in stamps:
        stamp.write_text(digest, "utf-8")


def run(arguments: list[str], *extras: str) -> None:
    """Hand over to the environment's Python, and end as it does."""
    prepare(*extras)
    command = [str(PYTHON), *arguments]
    if sys.platform == "win32":  # no process can replace itself there, so this one waits
        # Output that goes to a file or a pipe would be in a code page that lacks ≥, μ and the like.
        child = subprocess.Popen(command, env={"PYTHONUTF8": "1", **os.environ})
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the child too, which ends in its own way
        sys.exit(child.wait())
    os.execv(PYTHON, command)
