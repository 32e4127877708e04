"""A job that cannot fit is an error, under every kind of limit."""

import subprocess
import sys

import jax.numpy as jnp
import pytest

import jaxshade as js
from jaxshade import machine

GIB = 1 << 30


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)

    def write(membership, limits):
        (tmp_path / "membership").write_text(membership)
        for name, limit in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{limit}\n")

    return write


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/\n", {"memory.max": GIB}),
        ("0::/job/step\n", {"job/memory.max": GIB, "job/step/memory.max": "max", "other/memory.max": 1}),
        ("3:cpu:/\n4:memory:/docker/not-mounted\n", {"memory/memory.limit_in_bytes": GIB}),
    ],
)
def test_a_containers_limit(groups, membership, limits):
    groups(membership, limits)
    assert machine.host_memory() == GIB
    with pytest.raises(ValueError, match=r"may use 1\.1 GB"):
        js.minimize(jnp.sum, [(0, 1)] * 2000, "lshade")


def test_a_batch_jobs_limit(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert machine.host_memory() == GIB
    with pytest.raises(ValueError, match="memory_size"):
        js.minimize(jnp.sum, [(0, 1)] * 2, "jso:memory_size=1000000000")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_under_ulimit_a_job_is_refused_and_one_that_slips_through_does_not_hang():
    program = """
import resource, jax.numpy as jnp, psutil, pytest, jaxshade as js
from jaxshade.runtime import plan

def solve(dim):
    return js.minimize(jnp.sum, [(-5, 5)] * dim, "lshade", max_evals=100_000)

jnp.zeros(1)
limit = psutil.Process().memory_info().vms + (2 << 30)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
pytest.raises(ValueError, solve, 4000).match("this process may use")
plan.host_memory = lambda: 1 << 40
pytest.raises(MemoryError, solve, 8000).match("needs more memory")
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)
