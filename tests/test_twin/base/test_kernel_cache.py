import importlib
import sys

import pytest

FILES = {
    "numbers_k": "SCALE = 2.0\nTABLE = (1.0, 5.0)\n",
    "deep_k": "from twin.base.kernels import inline\nfrom numbers_k import SCALE\n"
    "@inline\ndef scaled(x):\n    return SCALE * x\n",
    "pairs_k": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    low: float\n    high: float\n",
    "middle_k": "from twin.base.kernels import helper\nimport deep_k, numbers_k\n"
    "@helper\ndef step(x):\n    return deep_k.scaled(x) + numbers_k.TABLE[0]\n",
    "top_k": "from twin.base.kernels import kernel\nfrom middle_k import step\n"
    "@kernel\ndef top(pair):\n    return step(pair.low)\n",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    yield tmp_path
    for name in FILES:
        sys.modules.pop(name, None)


def imported():
    for name in FILES:
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    return importlib.import_module("top_k").top, importlib.import_module("pairs_k").Pair(low=3.0, high=10.0)


def run():
    """The kernel's value after a fresh import, and whether it came from the cache."""
    top, pair = imported()
    return top(pair), bool(top.stats.cache_hits)


def edit(folder, name, old, new):
    (folder / f"{name}.py").write_text(FILES[name].replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "right"),
    [
        ("deep_k", "SCALE * x", "SCALE - x", 0.0),
        ("numbers_k", "2.0", "4.0", 13.0),
        ("numbers_k", "1.0", "9.0", 15.0),
        ("pairs_k", "low: float\n    high", "high: float\n    low", 7.0),
    ],
)
def test_a_change_in_any_file_that_a_kernel_reaches_compiles_it_again(folder, name, old, new, right):
    assert [run(), run()] == [(7.0, False), (7.0, True)]
    edit(folder, name, old, new)
    assert [run(), run()] == [(right, False), (right, True)]


def test_an_edit_between_import_and_compilation_leaves_nothing_stale(folder):
    top, pair = imported()
    edit(folder, "deep_k", "SCALE * x", "SCALE - x")
    assert top(pair) == 7.0
    assert run() == (0.0, False)


def test_old_files_go_and_a_damaged_one_costs_a_compilation(folder):
    cache = type(folder)(imported()[0].stats.cache_path)
    run()
    edit(folder, "numbers_k", "2.0", "4.0")
    run()
    [index] = cache.glob("top_k.*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [run(), run()] == [(13.0, False), (13.0, True)]
