import sys

import pytest

from twin.base import limits

V1 = "memory/memory.limit_in_bytes"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no control groups")
@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": 4e8}, 4e8),
        ("0::/", {"memory.max": 4e8, "memory.high": 2e8}, 2e8),
        ("0::/job/step", {"job/memory.max": 4e8, "job/step/memory.max": "max", "other/memory.max": 1}, 4e8),
        ("4:memory:/docker/abc\n0::/", {V1: 4e8}, 4e8),
        ("4:cpu,memory:/job", {V1: 2**63 - 4096, "memory/job/memory.limit_in_bytes": 4e8}, 4e8),
        ("0::/", {"memory.max": "max", V1: 2**63 - 4096}, None),
    ],
)
def test_the_memory_limit_honours_a_containers(tmp_path, monkeypatch, membership, files, expected):
    monkeypatch.delenv("TWIN_MEMORY_GB", raising=False)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    of_machine = limits.memory_limit()
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content if isinstance(content, str) else int(content)}\n")
    assert limits.memory_limit() == (0.75 * expected if expected else of_machine)
    monkeypatch.setenv("TWIN_MEMORY_GB", "2")
    assert limits.memory_limit() == 2e9
