"""The scripts in tools/ need nothing that only Unix has. Windows is imitated here, and never run."""

import ast
import importlib.util
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

TOOLS = Path(__file__).resolve().parents[1] / "tools"
SCRIPTS = sorted(path for path in TOOLS.iterdir() if path.is_file() and not path.suffix and path.name[0] != ".")
SOURCES = [*SCRIPTS, *sorted(TOOLS.rglob("*.py"))]
UNIX_MODULES = {"curses", "fcntl", "grp", "posix", "pty", "pwd", "readline", "resource", "syslog", "termios", "tty"}
UNIX_NAMES = (
    "os.chown os.exec os.fork os.getegid os.geteuid os.getgid os.getloadavg os.getuid os.killpg os.mkfifo os.nice "
    "os.sched_ os.setsid os.statvfs os.sysconf os.uname os.wait signal.SIGALRM signal.SIGHUP signal.SIGKILL "
    "signal.SIGPIPE signal.SIGUSR signal.alarm signal.setitimer"
)
UNIX_WORDS = "/dev/", "/proc/", "/tmp", "/usr/", "bin/", "xvfb", "fork"


def on_windows(node):
    """The code that Windows may reach: conditions on `sys.platform` are followed, and docstrings left out."""
    yield node
    if isinstance(node, ast.If | ast.IfExp) and (taken := _decided(node.test)) is not None:
        branch = node.body if taken else node.orelse
        groups = [branch if isinstance(branch, list) else [branch]]
    else:
        groups = [value if isinstance(value, list) else [value] for _, value in ast.iter_fields(node)]
    for group in groups:
        for child in (each for each in group if isinstance(each, ast.AST)):
            if not (isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)):
                yield from on_windows(child)
            ends = isinstance(child, ast.If) and ast.unparse(child.body[-1]).startswith(("return", "sys.exit"))
            if ends and _decided(child.test):
                break


def _decided(test):
    if isinstance(test, ast.BoolOp) and isinstance(test.op, ast.And):
        return False if _decided(test.values[0]) is False else None
    asked, equal, platform = ast.unparse(test).partition(" == ")
    return platform == "'win32'" if equal and asked == "sys.platform" and " " not in platform else None


def unix_only(source):
    for node in on_windows(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from UNIX_MODULES & {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name for name in names if node.module in UNIX_MODULES or _is_unix_name(name))
        elif isinstance(node, ast.Attribute) and _is_unix_name(name := ast.unparse(node)):
            yield name
        elif isinstance(node, ast.Constant) and str(node.value).startswith(UNIX_WORDS):
            yield node.value
        elif isinstance(node, ast.Call) and (text := ast.unparse(node)) and "utf-8" not in text:
            name = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if name in ("read_text", "write_text") or (name == "open" and _opens_text(node)):
                yield f"{name} in the code page"


def _is_unix_name(name):
    return name.startswith(tuple(UNIX_NAMES.split()))


def _opens_text(call):
    modes = [each.value for each in call.args if isinstance(each, ast.Constant)]
    names_no_file = isinstance(call.func, ast.Attribute) and len(modes) == len(call.args)
    return (isinstance(call.func, ast.Name) or names_no_file) and not {"rb", "wb"} & set(modes)


def test_no_tool_needs_unix():
    found = {path.name: list(unix_only(path.read_text("utf-8"))) for path in SOURCES}
    assert len(SCRIPTS) >= 6 and {name: each for name, each in found.items() if each} == {}


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("import resource", ["resource"]),
        ("def f():\n from os import fork", ["os.fork"]),
        ("signal.signal(signal.SIGALRM, f)", ["signal.SIGALRM"]),
        ("p = venv / 'bin/python'", ["bin/python"]),
        ("path.open()", ["open in the code page"]),
        ("if sys.platform == 'win32':\n pass\nos.execv(a, b)", ["os.execv"]),
        ("if sys.platform == 'win32':\n sys.exit()\nos.execv(a, b)", []),
        ("if sys.platform == 'linux' and a:\n run('xvfb-run')\nelse:\n import pwd", ["pwd"]),
    ],
)
def test_that_search_finds_what_it_should(source, found):
    assert list(unix_only(source)) == found


def test_the_modules_that_tools_import_from_the_project_exist():
    trees = (ast.parse(path.read_text("utf-8")) for path in SOURCES)
    names = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    own = [TOOLS.parent.joinpath(*name.split(".")) for name in names if name.startswith(("twin.", "scanners."))]
    assert own and [path for path in own if not (path.is_dir() or path.with_suffix(".py").exists())] == []


def tool(name):
    spec = importlib.util.spec_from_file_location(name, TOOLS / f"{name}.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_installs_and_hands_over_on_windows(script, tmp_path, monkeypatch):
    commands, variables = [], {}

    def install(command, **_):
        commands.append(list(map(str, command)))
        (tmp_path / "own").mkdir(exist_ok=True)
        return SimpleNamespace(returncode=0)

    def start(command, env):
        commands.append(command)
        variables.update(env)
        return SimpleNamespace(wait=lambda: 7)

    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as ending:
        patch.setattr(os, "environ", {"TWIN_VENV": "own"})
        patch.setattr(subprocess, "run", install)
        patch.setattr(subprocess, "Popen", start)
        patch.setattr(signal, "signal", lambda *_: None)
        patch.setattr(sys, "argv", [str(script), "two words"])
        patch.setattr(sys, "platform", "win32")
        patch.delattr(os, "execv")
        patch.setitem(sys.modules, "environment", tool("environment"))
        runpy.run_path(str(script), run_name="__main__")
    python = str(tmp_path / "own" / "Scripts" / "python.exe")
    assert [command[:3] for command in commands[:2]] == [[sys.executable, "-m", "venv"], [python, "-m", "pip"]]
    assert (commands[2][0], commands[2][-1]) == (python, "two words")
    assert (ending.value.code, variables["PYTHONUTF8"]) == (7, "1")


def test_peak_memory_is_known_here_and_on_windows(monkeypatch):
    assert tool("runner").peak_gb() >= 0.95 * psutil.Process().memory_info().rss / 1e9
    with monkeypatch.context() as patch:
        patch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=3e9))
        patch.setitem(sys.modules, "resource", None)
        runner = tool("runner")
        patch.setattr(sys, "platform", "win32")
        peak = runner.peak_gb()
    assert peak == 3
