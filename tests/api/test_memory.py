"""A job that cannot fit is an error, under every kind of limit."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade import machine
from jaxshade.runtime import compiler, plan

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


def with_large_arrays(x):
    """Its many sums are alive at once, which an estimate from the largest arrays misses."""
    waves = [jnp.cumsum(jnp.sin((k + 1) * np.linspace(0, 1, 3000) * x[0])) for k in range(12)]
    return x @ x + 1e-9 * jnp.mean(jnp.prod(jnp.tanh(jnp.stack(jax.lax.optimization_barrier(waves))), axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_program_that_is_too_large_is_split_and_makes_the_same_runs(is_foreseen, monkeypatch):
    def solve():
        options = {"runs": 5, "max_evals": 200, "plan": js.Plan("gpu", chunk_size=5, block_size=100)}
        return js.minimize(with_large_arrays, [(-5, 5)] * 2, "jso:population_size=20", **options)

    sizes, limit, call = [], np.inf, compiler.Executable.__call__

    def on_a_small_device(program, *args):
        if program.working_bytes > limit:
            assert not is_foreseen
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        sizes.append(program.working_bytes)
        return call(program, *args)

    monkeypatch.setattr(compiler.Executable, "__call__", on_a_small_device)
    whole = solve()
    limit = 0.7 * max(sizes)
    if is_foreseen:
        monkeypatch.setattr(plan, "device_memory", lambda: int(limit))
    split = solve()
    np.testing.assert_allclose(split.x, whole.x, atol=1e-9)
    assert len(np.unique(split.fun)) == 5
