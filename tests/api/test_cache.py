"""Compiled programs on disk. Emptying the compiler's memory stands for a new process."""

import collections
import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade.ops.rows import count_before
from jaxshade.runtime import cache, compiler

only_posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Our cache is on, in an empty folder, and JAX's own is off."""
    from jax.experimental.compilation_cache import compilation_cache

    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "programs")
    monkeypatch.delenv("JAXSHADE_CACHE", raising=False)
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "programs"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


@pytest.fixture
def anew(monkeypatch, compilations):
    """Calls a function as a new process would, and gives its result and what was lowered and compiled."""

    def call(function):
        with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch, compilations() as events:
            patch.setattr(compiler, "_kept", collections.OrderedDict())
            patch.setattr(compiler, "_compilers", lambda: pool)
            result = np.asarray(function())
        return result, {"lowered" if "mlir" in event else "compiled" for event in events}

    return call


def small(function=count_before, argument=(True, True, False)):
    argument = np.array(argument)
    return compiler.Compiler(js.Plan(devices=1)).compile(function, (), argument)(argument)


def test_a_call_has_the_same_bits_with_the_cache_empty_full_and_off(folder, anew, monkeypatch):
    def solve():
        return js.minimize(lambda x: x @ x + jnp.cos(3 * x).sum(), [(-5, 5)] * 2, "jso", max_evals=300).x

    (empty, first), (full, second) = anew(solve), anew(solve)
    assert "compiled" in first and "compiled" not in second
    monkeypatch.setenv("JAXSHADE_CACHE", "0")
    off, third = anew(solve)
    assert "compiled" in third and empty.tobytes() == full.tobytes() == off.tobytes()


def test_columns_of_one_table_are_three_problems(folder, anew):
    t = jnp.linspace(0, 1, 9)
    table = {"t": t, "a": 2 * t + 1, "b": -3 * t + 4, "c": t - 2}

    def loss(p, table, name):
        return jnp.sum((p[0] * table["t"] + p[1] - table[name]) ** 2)

    def fit_all():
        return [
            js.minimize(loss, [(-5, 5)] * 2, "jso", args=(table, name), max_evals=3000).x for name in "abc"
        ]

    for _ in range(2):
        np.testing.assert_allclose(anew(fit_all)[0], [(2, 1), (-3, 4), (1, -2)], atol=1e-4)


def test_a_large_constant_within_a_solver_is_part_of_the_problem(folder, anew):
    def fit(factor):
        matrix = factor * np.eye(20)
        product = jax.jit(lambda vector: matrix @ vector)

        def loss(x):
            return jnp.sum((jax.scipy.sparse.linalg.cg(product, jnp.full(20, x[0]))[0] - 1) ** 2)

        return js.minimize(loss, [(-5, 5)], "jso", max_evals=1000).x[0]

    assert [anew(lambda: fit(factor))[0] for factor in (2.0, 3.0)] == pytest.approx([2, 3], abs=1e-4)  # noqa: B023


def test_a_patched_part_runs_only_while_it_is_patched(folder, anew, monkeypatch):
    def solve():
        return js.minimize(jnp.sum, [(-5, 5)] * 2, "jso", max_evals=300).fun

    def solve_around_a_patch():
        before = solve()
        with monkeypatch.context() as patch:
            stay = functools.wraps(js.parts.Midpoint.apply)(lambda self, state, generation, trials: trials)
            patch.setattr(js.parts.Midpoint, "apply", stay)
            return before, solve()

    (clean, patched), _ = anew(solve_around_a_patch)
    assert anew(solve)[0] == clean > patched == -10


def test_a_users_function_is_known_by_what_it_does(folder, anew):
    def scaling(factor):
        return lambda: small(lambda x: factor * x, [1.0])

    assert [anew(scaling(factor))[0].item() for factor in (2, 3)] == [2, 3]
    assert anew(scaling(2))[1] == {"lowered"}


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:100], lambda b: b[:-9] + b"\1" * 9, lambda b: b"\xff\xfe" + b]
)
def test_a_damaged_entry_is_written_again(folder, anew, damage):
    anew(small)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    found, events = anew(small)
    assert found.tolist() == [0, 1, 2] and "compiled" in events
    assert anew(small)[1] == {"lowered"}


@pytest.mark.parametrize(
    ("home", "name", "value"),
    [
        (cache.jaxlib, "__version__", "0"),
        (cache, "_processor", lambda: ["other"]),
    ],
)
def test_another_version_or_processor_finds_nothing(folder, anew, monkeypatch, home, name, value):
    anew(small)
    monkeypatch.setattr(home, name, value)
    assert "compiled" in anew(small)[1]


def test_a_setting_of_jax_counts_even_if_it_holds_only_in_this_thread(folder, anew):
    anew(small)
    with jax.default_matmul_precision("bfloat16"):
        assert "compiled" in anew(small)[1]


def test_a_folder_that_cannot_be_made_costs_only_time(folder, anew):
    folder.write_text("a file is in the way")
    assert anew(small)[0].tolist() == [0, 1, 2]


def test_a_full_disk_costs_only_time(folder, anew, monkeypatch):
    def refuse(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    assert anew(small)[0].tolist() == [0, 1, 2] and not list(folder.iterdir())


@only_posix
def test_a_folder_that_others_can_enter_is_not_read(folder, anew):
    anew(small)
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert "compiled" in anew(small)[1]


def test_what_was_used_least_recently_goes_first(folder, anew, monkeypatch):
    anew(small)
    (entry,) = folder.iterdir()
    monkeypatch.setattr(cache, "_MOST_BYTES", 3 * entry.stat().st_size)
    (unused := folder / "unused").write_bytes(bytes(2 * entry.stat().st_size))
    os.utime(entry, (1, 1))
    os.utime(unused, (2, 2))
    anew(small)
    anew(lambda: small(argument=[True] * 4))
    assert entry.exists() and not unused.exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")
@pytest.mark.parametrize("devices", [1, 2])
def test_processes_that_start_together_share_the_folder(tmp_path, devices):
    program = """
import jax, jaxshade as js
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
for algorithm in ("jso", "lshade-cnepsin"):
    print(js.minimize(lambda x: x @ x, [(-5, 5)] * 3, algorithm, runs=2, max_evals=300).x.tolist())
print(sum(event.endswith("backend_compile_duration") for event in compiled))
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_NUM_CPU_DEVICES": str(devices)}

    def run(_):
        command = [sys.executable, "-c", program]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True)

    with ThreadPoolExecutor(2) as pool:
        outputs = [*pool.map(run, range(2)), run(2)]
    assert len({tuple(output.stdout.splitlines()[:2]) for output in outputs}) == 1
    assert outputs[2].stdout.splitlines()[2] == "0" and outputs[2].stderr == ""
