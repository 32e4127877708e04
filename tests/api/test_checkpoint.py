import errno
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly

import jaxshade as js
from jaxshade import study

PLAN = js.Plan("cpu", chunk_size=2, stages=2)


def rastrigin(x, centre):
    return jnp.sum((x - centre) ** 2 - 10 * jnp.cos(2 * jnp.pi * (x - centre)) + 10)


def solve(**options):
    defaults = {
        "algorithm": "jso",
        "bounds": [(-5, 5)] * 3,
        "args": (1.0,),
        "max_evals": 1500,
        "runs": 3,
        "history": 5,
        "plan": PLAN,
    }
    return js.minimize(rastrigin, **defaults | options)


def stop_after(evaluations):
    return {"callback": lambda result: result.nfev.min() >= evaluations}


@pytest.mark.parametrize(
    "options",
    [{}, *slowly({"algorithm": "lshade-spacma", "polish": True}, {"algorithm": "shade-ils"})],
    ids=str,
)
def test_a_run_resumed_many_times_ends_as_the_uninterrupted_one(options, tmp_path):
    path = tmp_path / "new folder" / "run"
    for evaluations in (100, 700, 1200):
        assert solve(checkpoint=path, **stop_after(evaluations), **options).nfev.min() < 1500
    # The stored plan wins over the one that this call would choose.
    resumed, whole = solve(checkpoint=path, plan=None, **options), solve(**options)
    chex.assert_trees_all_equal(
        (resumed.x, resumed.history, resumed.nit), (whole.x, whole.history, whole.nit)
    )
    fractions = []
    np.testing.assert_array_equal(solve(checkpoint=path, progress=fractions.append, **options).x, whole.x)
    assert fractions == [1]


def die_once_saved(path):
    def callback(result):
        with np.load(path) as saved:
            if any(spent > 100 for _, spent in json.loads(str(saved["header"]))["chunks"].values()):
                os._exit(9)
        time.sleep(0.5)  # so that the next save falls due

    solve(checkpoint=path, checkpoint_seconds=0, callback=callback, callback_every=1)


@pytest.mark.slow
def test_a_killed_process_is_resumed_in_another(tmp_path):
    program = "import sys, test_checkpoint; test_checkpoint.die_once_saved(sys.argv[1])"
    here = Path(__file__).parent
    place = {"cwd": here, "env": os.environ | {"JAX_ENABLE_X64": "true", "PYTHONPATH": str(here.parent)}}
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "run.npz"], **place).returncode == 9
    fractions = []
    resumed, whole = solve(checkpoint=tmp_path / "run.npz", progress=fractions.append), solve()
    assert 0 < fractions[0] < 1
    chex.assert_trees_all_equal((resumed.x, resumed.history), (whole.x, whole.history))


@pytest.mark.parametrize("stop", [{}, stop_after(700)], ids=["finished", "stopped"])
@pytest.mark.slow
def test_a_larger_budget_goes_on_from_the_best_points_and_keeps_the_history(stop, tmp_path):
    before = solve(checkpoint=tmp_path / "run", **stop)
    shutil.copy(tmp_path / "run", tmp_path / "copy")
    seen = []
    after = solve(checkpoint=tmp_path / "run", max_evals=3000, callback=seen.append)
    assert (after.nfev == 3000).all() and (after.fun <= before.fun).all() and (after.fun < before.fun).any()
    assert (seen[0].nfev > before.nfev).all() and (seen[0].fun <= before.fun).all()
    assert list(after.history.evals) == [300, 600, 900, 1200, 1500, 1800, 2400, 3000]
    np.testing.assert_array_equal(after.history.fun[:, :2], before.history.fun[:, :2])
    np.testing.assert_array_equal(after.history.fun[:, -1], after.fun)

    solve(checkpoint=tmp_path / "copy", max_evals=3000, **stop_after(2000))
    resumed = solve(checkpoint=tmp_path / "copy", max_evals=3000)
    chex.assert_trees_all_equal((resumed.x, resumed.history), (after.x, after.history))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"algorithm": "auto"}, {"polish": True, "return_population": True}, {"noisy": True}],
    ids=str,
)
def test_any_search_can_grow_even_by_one_evaluation(options, tmp_path):
    objective, best = js.host(lambda x: np.sum(np.abs(x - 1))), np.inf
    for budget in (400, 401, 500):
        call = {"algorithm": "jso", "max_evals": budget, "checkpoint": tmp_path / "run"} | options
        result = js.minimize(objective, [(-5, 5)] * 3, **call)
        assert result.success and budget - 25 <= result.nfev <= budget
        assert result.fun <= best + 1e-12
        best = result.fun


@pytest.fixture
def saved(tmp_path):
    solve(checkpoint=tmp_path / "run.npz", **stop_after(100))
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(-5, 5)] * 4}, "dimension: 3, and this call has 4"),
        ({"algorithm": "lshade"}, "algorithm: jso, and this call has lshade"),
        ({"algorithm": "jso:memory_size=8"}, "memory_size"),
        ({"max_evals": 1000}, "budget"),
        ({"seed": 1}, "seed"),
        ({"runs": 4}, "runs"),
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"args": (2.0,)}, "args"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_kept(saved, options, message):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=saved, **options)
    assert saved.read_bytes() == before


def test_a_damaged_file_is_refused_and_kept(saved):
    whole = saved.read_bytes()
    np.save(saved.with_suffix(".npy"), np.zeros(3))
    flipped = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"my notes",
        flipped,
        saved.with_suffix(".npy").read_bytes(),
    ):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="cut off, damaged or not a checkpoint"):
            solve(checkpoint=saved)
        assert saved.read_bytes() == content


def test_a_newer_format_is_refused(saved):
    arrays = dict(np.load(saved))
    np.savez(saved, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})})
    with pytest.raises(ValueError, match="version 99"):
        solve(checkpoint=saved)


def _search(path, **options):
    return js.minimize(jnp.sum, [(0, 1)] * 2, "jso", max_evals=300, checkpoint=path, **options)


def test_a_last_save_that_fails_leaves_the_result(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.warns(UserWarning, match=r"run\.npz could not be saved: No space"):
        result = _search(tmp_path / "run.npz", callback=lambda _: monkeypatch.setattr(np, "savez", full))
    assert result.success and result.nfev == 300
    with pytest.raises(OSError, match=r"other\.npz could not be saved"):
        _search(tmp_path / "other.npz")


def test_a_second_search_on_one_path_is_refused(tmp_path):
    def second(_):
        with pytest.raises(ValueError, match="Another search is using"):
            _search(tmp_path / "run.npz", seed=1)
        return True

    assert _search(tmp_path / "run.npz", callback=second).nfev < 300
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_a_link_and_a_mode_are_kept(tmp_path):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "run.npz")
    _search(link, callback=lambda _: True)
    target.chmod(0o600)
    _search(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with pytest.raises(OSError, match="cannot lock files"):
        _search(tmp_path / "run.npz")
    with pytest.raises(OSError, match="cannot lock files"):
        study.run("jso", study.Problem("sum", jnp.sum, [(0, 1)]), runs=1, max_evals=9, out=tmp_path)
