"""The limits that requests are held against."""

import jax
import pytest

from dcjax._runtime import memory

JOB = "slurm/uid_7/job_42"
HIERARCHIES = {
    "version 2": (f"0::/{JOB}/step_0\n", {f"{JOB}/memory.max": 5000, f"{JOB}/step_0/memory.max": "max"}),
    "version 1": (
        f"7:cpu,cpuacct:/other\n4:hugetlb,memory:/{JOB}/step_0\n",
        {f"memory/{JOB}/memory.limit_in_bytes": 5000, "memory/other/memory.limit_in_bytes": 10},
    ),
    "a container that sees only its own group": ("0::/docker/abc\n", {"memory.max": 5000}),
}


@pytest.mark.parametrize(("membership", "limits"), HIERARCHIES.values(), ids=HIERARCHIES)
def test_the_limit_of_a_job_or_container_is_found(tmp_path, monkeypatch, membership, limits):
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.host_memory.__wrapped__() == 5000


def test_an_unsharded_result_gets_one_accelerator(monkeypatch):
    field = jax.numpy.zeros(8)
    monkeypatch.setattr(type(jax.devices()[0]), "memory_stats", lambda _: {"bytes_limit": 1000})
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    memory.require_memory(900, "This", "ask for less", like=field)
    with pytest.raises(ValueError, match="ask for less"):
        memory.require_memory(1100, "This", "ask for less", like=field)
