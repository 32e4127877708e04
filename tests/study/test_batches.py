"""Under the GPU plan, a study steps a suite's functions together."""

import dataclasses
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import slowly

import jaxshade as js
from jaxshade import study, suites
from jaxshade.runtime import plan as planning
from jaxshade.study.running import driver, grid, progress
from jaxshade.study.running.batches import batches_of
from jaxshade.study.running.store import Store

SMALL_JSO = js.jso(population_size=12)
ALONE = js.Plan("gpu", chunk_size=3)


def run(algorithm=SMALL_JSO, **options):
    defaults = {"functions": [1, 3, 5], "dims": 10, "runs": 3, "max_evals": 800, "seed": 2, "plan": "gpu"}
    return study.run({"de": algorithm}, "cec2017", **defaults | options)


def numbers(cell):
    return np.concatenate([cell.x.ravel(), cell.nfev, *(sample.errors for sample in cell.samples.values())])


def assert_as_one_by_one(together, alone):
    assert not together.failures and len(list(together)) > 1
    for cell, expected in zip(together, alone, strict=True):
        assert cell.key == expected.key and "batch" in cell.record and "batch" not in expected.record
        # Some draws are made in float32, so that is the rounding to allow for.
        np.testing.assert_allclose(numbers(cell), numbers(expected), rtol=1e-4)


@pytest.fixture
def calls(monkeypatch):
    """The functions that were run: a list for those that ran together, and a number for one alone."""
    made, together, alone = [], driver.run_together, driver.run_cell

    def run_together(batch, missing, *rest):
        made.append([spec.key.function for spec in missing])
        return together(batch, missing, *rest)

    monkeypatch.setattr(driver, "run_together", run_together)
    monkeypatch.setattr(driver, "run_cell", lambda *a: made.append(a[0].spec.key.function) or alone(*a))
    return made


@pytest.mark.parametrize(
    "algorithm",
    [SMALL_JSO, *slowly(js.restart(SMALL_JSO), "lshade-spacma:population_size=30")],
    ids=["jso", "restart", "spacma"],
)
@pytest.mark.slow
def test_cells_together_hold_what_they_do_one_by_one(algorithm, monkeypatch):
    # Within this budget, no run comes this close on F1, and all do on F5.
    monkeypatch.setattr(js.suites.suite_rules, "cutoff", lambda suite: 150)
    together = run(algorithm)
    assert_as_one_by_one(together, run(algorithm, plan=ALONE))
    assert together.cell("de", 1).nfev.min() == 800 > together.cell("de", 5).nfev.max()


@pytest.mark.slow
def test_each_run_has_the_target_of_its_function():
    (batch,) = batches_of(specs(1, 3), js.Plan("gpu"), js.Plan("gpu"))
    np.testing.assert_allclose(batch.setup.task.target, [100] * 3 + [300] * 3, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_resumed_batch_runs_what_is_missing_to_the_same_bits(tmp_path, calls, compilations):
    whole = run(out=tmp_path)
    next(tmp_path.glob("cells/*_3_10_*")).unlink()
    with compilations() as compiled:
        resumed = run(out=tmp_path, plan=None)
    assert calls == [[1, 3, 5], [3]] and not compiled
    for cell, expected in zip(resumed, whole, strict=True):
        np.testing.assert_array_equal(numbers(cell), numbers(expected))


@pytest.mark.slow
def test_the_stored_plan_is_that_of_one_cell(tmp_path):
    run(out=tmp_path)
    assert Store(tmp_path).manifest()["plans"]["de on cec2017, D=10"]["cpu"]["chunk_size"] == 3


@pytest.mark.slow
def test_a_cell_that_raises_leaves_the_others_of_its_batch(calls, monkeypatch, caplog):
    finish = driver.run_cell

    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(driver, "run_together", fail)
    monkeypatch.setattr(driver, "run_cell", lambda *a: fail() if a[0].spec.key.function == 3 else finish(*a))
    results = run()
    assert [cell.key.function for cell in results] == calls == [1, 5]
    assert [key.function for key in results.failures] == [3]
    assert "run one by one. MemoryError: no room" in caplog.text


@pytest.mark.slow
def test_ctrl_c_ends_a_batch_and_frees_its_cells(tmp_path, calls, monkeypatch):
    def interrupt(share):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress.StudyBar, "follow", lambda *_: interrupt)
        run(out=tmp_path)
    assert len(list(run(out=tmp_path))) == 3 and calls == [[1, 3, 5]] * 2


@pytest.mark.slow
def test_a_batch_waits_for_a_cell_that_another_holds(tmp_path, calls, monkeypatch):
    first, other, store = run(out=tmp_path / "first"), Store(tmp_path / "first"), Store(tmp_path / "second")
    run(out=store.folder)
    for path in store.folder.glob("cells/*.npz"):
        path.unlink()
    key, claim, held, awaited = first.cell("de", 3).key, Store.claim, threading.Event(), threading.Event()

    def finish_it_when_awaited():
        with claim(store, key, False):
            held.set()
            awaited.wait(60)
            other._path(key).replace(store._path(key))

    monkeypatch.setattr(Store, "claim", lambda *a: (a[2] and awaited.set()) or claim(*a))
    holder = threading.Thread(target=finish_it_when_awaited)
    holder.start()
    held.wait(60)
    results = run(out=store.folder)
    holder.join()
    assert calls[2:] == [[1, 5]] and len(list(results)) == 3


@pytest.mark.slow
def test_the_bar_follows_a_batch_to_its_end(monkeypatch, capsys):
    texts, describe = [], progress.tqdm.set_description_str
    monkeypatch.setattr(
        progress.tqdm, "set_description_str", lambda *a, **k: texts.append(a[1]) or describe(*a, **k)
    )
    run(progress=True)
    assert texts[0] == "cells 1-3/3: de on cec2017, D=10"
    assert "100%" in (last := capsys.readouterr().err.split("\r")[-1]) and "3/3 cells" in last


def specs(*functions, algorithm="jso"):
    problems = grid.problem_specs("cec2017", functions, 10, 3, 800, None)
    return [grid.CellSpec(grid.AlgorithmSpec.of(algorithm), problem, 0) for problem in problems]


def batched(group, plan="gpu"):
    plan = planning.as_plan(plan)
    return [[spec.key.function for spec in batch.specs] for batch in batches_of(group, plan, plan)]


def test_what_gains_nothing_or_was_limited_stays_one_by_one():
    assert batched(specs(3, 1)) == [[1, 3]]
    assert not batched(specs(1))
    assert not batched(specs(1, 3, algorithm="shade-ils"))
    for plan in (None, "cpu", ALONE, js.Plan("gpu", block_size=10_000)):
        assert not batched(specs(1, 3), plan)
    for stored in (js.Plan("gpu", chunk_size=2), js.Plan("gpu", block_size=30)):
        assert not batches_of(specs(1, 3), js.Plan(), stored)


def test_a_problem_that_differs_stays_out_of_the_batch():
    *alike, odd = specs(1, 3, 4)
    narrow = dataclasses.replace(suites.load("cec2017", 4, 10), bounds=js.Bounds(np.zeros(10), np.ones(10)))
    for change in ({"budget": 900}, {"runs": 4}, {"fun": js.host(sum)}, {"fun": narrow}, {"instance": None}):
        changed = dataclasses.replace(odd, problem=dataclasses.replace(odd.problem, **change))
        assert batched([*alike, changed]) == [[1, 3]], change


def test_batches_are_split_to_fit_the_memory(monkeypatch):
    group = specs(1, 3, 4, 5, 8, 9)
    (whole,) = batches_of(group, js.Plan("gpu"), js.Plan("gpu"))
    cell = 3 * planning.run_bytes(whole.cell_setup)
    monkeypatch.setattr(planning, "_SURELY_FITS", 0)
    # The searches' state may take a quarter of the memory.
    for cells, expected in ((4, [[1, 3, 4], [5, 8, 9]]), (2, [[1, 3], [4, 5], [8, 9]]), (1, [])):
        monkeypatch.setattr(planning, "device_memory", lambda cells=cells: 4 * cells * cell)
        assert batched(group) == expected


def compare_on_two_devices():
    together = run()
    assert together.cell("de", 1).record["plan"]["devices"] == 2
    assert_as_one_by_one(together, run(plan=ALONE))


@pytest.mark.slow
def test_two_devices_share_the_runs_of_every_function():
    here = Path(__file__).parent
    settings = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=2",
        "JAX_ENABLE_X64": "true",
        "PYTHONPATH": os.pathsep.join(map(str, here.parents[:2])),
    }
    program = "import test_batches; test_batches.compare_on_two_devices()"
    subprocess.run([sys.executable, "-c", program], cwd=here, env=os.environ | settings, check=True)
