import concurrent.futures
import dataclasses
import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from made_up import BOX, SMALL, contents, sphere, spheres, with_fatal_problem

import jaxshade as js
from jaxshade import study
from jaxshade.parts.repair import Mirror
from jaxshade.study.running import driver, grid, worker


@pytest.fixture
def executed(monkeypatch):
    """The cells that were run in this process."""
    planned_cells, run_cell = [], driver.run_cell
    monkeypatch.setattr(
        driver, "run_cell", lambda planned, *rest: planned_cells.append(planned) or run_cell(planned, *rest)
    )
    return planned_cells


def names(planned_cells):
    return [planned.spec.key.function for planned in planned_cells]


def test_a_cell_holds_what_minimize_finds(tmp_path):
    study.run("jso", spheres(1), seed=4, out=tmp_path, **SMALL)
    (cell,) = study.load(tmp_path)
    plan, counts = js.Plan(**cell.record["plan"]), list(cell.samples)
    result = js.minimize(sphere, BOX, "jso", args=(1.0,), seed=4, history=counts, plan=plan, **SMALL)
    assert counts == [2, 4, 6, 10, *range(20, 201, 20)]
    assert np.array_equal([sample.errors for sample in cell.samples.values()], result.history.fun.T - 7)
    assert np.array_equal(cell.x, result.x)
    assert cell.record["versions"]["jaxshade"] == js.__version__


def test_what_is_sent_to_a_worker_and_back_pickles(executed):
    cloudpickle = pytest.importorskip("cloudpickle")
    here = study.run("jso", spheres(1), **SMALL)
    finished = worker.run_cell(cloudpickle.loads(cloudpickle.dumps(executed[0])))
    assert contents(study.Results([cloudpickle.loads(cloudpickle.dumps(finished)).cell("")])) == contents(
        here
    )


def test_only_what_is_missing_is_run_and_under_the_stored_label(tmp_path, executed):
    study.run("jso", spheres(1), out=tmp_path, **SMALL)
    results = study.run("jSO", spheres(1, 2), out=tmp_path, **SMALL)
    assert names(executed) == ["at 1", "at 2"]
    assert (
        contents(results)
        == contents(study.load(tmp_path))
        == contents(study.run("jso", spheres(1, 2), **SMALL))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "the seed: 0 there and 1 now"),
        ({"runs": 4}, "the runs of jso on custom: 3 there"),
        ({"max_evals": 300}, "the budget of .*: 200 there"),
        ({"plan": "gpu"}, "kind is 'cpu'"),
        ({"algorithms": js.jso(memory_size=8)}, "memory_size is 5 there and 8 now"),
        ({"algorithms": js.jso(crossover=(js.jso().crossover[0], Mirror()))}, "parts is"),
        ({"problems": dataclasses.replace(spheres(1)[0], args=(1.5,))}, "the definition of custom at 1"),
        ({"problems": dataclasses.replace(spheres(1)[0], fun=lambda x, c: x[0])}, "the definition of"),
    ],
)
def test_conflicts_are_errors_before_any_work(tmp_path, executed, change, message):
    call = {"algorithms": "jso", "problems": spheres(1), "out": tmp_path, **SMALL}
    study.run(**call)
    with pytest.raises(ValueError, match=message):
        study.run(**call | change)
    assert len(executed) == 1


def test_a_conflict_that_arises_while_running_is_caught_at_saving(tmp_path):
    specs = [
        grid.CellSpec(*grid.algorithm_specs("jso"), problem, 1)
        for problem in grid.problem_specs(spheres(2), None, None, 3, 200, None)
    ]
    slower = driver.Study(specs, tmp_path)
    study.run("jso", spheres(1), seed=0, out=tmp_path, **SMALL)
    with pytest.raises(ValueError, match="the seed"):
        slower.run()
    assert len(study.load(tmp_path)) == 1


def test_a_failing_cell_stops_nothing_and_binds_nothing(tmp_path):
    broken = study.Problem("at 2", lambda x: x, BOX)
    results = study.run("jso", [broken, *spheres(1)], out=tmp_path, **SMALL)
    assert [cell.key.function for cell in results] == ["at 1"]
    assert [key.function for key in results.failures] == ["at 2"]
    assert not study.run("jso", spheres(1, 2), out=tmp_path, **SMALL).failures


def test_an_infeasible_run_does_not_rank_by_its_value():
    impossible = scipy.optimize.LinearConstraint([[1, 1]], 100, np.inf)
    (cell,) = study.run(
        "jso", dataclasses.replace(spheres(1)[0], options={"constraints": impossible}), **SMALL
    )
    assert cell.final.best == np.inf


def test_runs_that_the_objective_cut_short_are_not_kept(tmp_path):
    problem = study.Problem("stops", js.host(lambda x: next(iter([]))), BOX)
    results = study.run("jso", problem, out=tmp_path, **SMALL)
    assert (len(results), "StopIteration" in str(results.failures)) == (0, True)


def test_a_file_that_windows_finds_in_use_is_tried_again(tmp_path, monkeypatch):
    refusals, replace = iter([True] * 3), os.replace

    def in_use_at_first(*paths):
        if next(refusals, False):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", in_use_at_first)
    study.run("jso", spheres(1), out=tmp_path, **SMALL)
    assert len(study.load(tmp_path)) == 1


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(study.run("jso", spheres(1), out=tmp_path, **SMALL))
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        unsaved = study.run("jso", spheres(1, 2), out=tmp_path, **SMALL)
    (reason,) = unsaved.failures.values()
    assert len(unsaved) == 2 and "No space left" in reason and str(tmp_path) in reason
    assert contents(study.load(tmp_path)) == before
    assert len(study.run("jso", spheres(1, 2), out=tmp_path, **SMALL)) == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_resuming_after_kill_9(tmp_path, executed):
    program = (
        "import sys, made_up as m; m.study.run('jso', m.with_fatal_problem(), out=sys.argv[1], **m.SMALL)"
    )
    environment = os.environ | {"JAXSHADE_TEST_DIE": "1", "JAX_ENABLE_X64": "1"}
    child = subprocess.run(
        [sys.executable, "-c", program, tmp_path], cwd=Path(__file__).parent, env=environment
    )
    assert child.returncode == -signal.SIGKILL
    (tmp_path / "cells" / ".half-written.tmp").touch()
    resumed = study.run("jso", with_fatal_problem(), out=tmp_path, **SMALL)
    assert names(executed) == ["fatal", "at 2"]
    assert contents(resumed) == contents(study.run("jso", with_fatal_problem(), **SMALL))
    assert len(list((tmp_path / "cells").iterdir())) == 3


def test_two_runners_on_one_folder_share_the_work(tmp_path, executed):
    # The locks are the system's, and hold between two open files of one process as between processes.
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        first, second = pool.map(
            lambda _: study.run("jso", spheres(*range(6)), out=tmp_path, **SMALL), range(2)
        )
    assert len(executed) == len(first) == 6
    assert contents(first) == contents(second)


def test_a_damaged_cell_is_named_and_run_again(tmp_path):
    before = contents(study.run("jso", spheres(1), out=tmp_path, **SMALL))
    (path,) = tmp_path.glob("cells/*.npz")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=f"{path.name} is damaged"):
        study.load(tmp_path)
    assert contents(study.run("jso", spheres(1), out=tmp_path, **SMALL)) == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"format": "jaxshade study", "version": 99}), "version 99"),
        (json.dumps({"format": "jaxshade study", "version": 2}), "version 2 needs 'algorithms'"),
        ("{", "damaged"),
        ("[]", "not the manifest"),
    ],
)
def test_a_manifest_that_cannot_be_read_is_left_alone(tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        study.run("jso", spheres(1), out=tmp_path, **SMALL)
    assert (tmp_path / "study.json").read_text() == text


def test_names_stay_inside_the_folder_and_apart(tmp_path):
    labels = ["../../a", "../../A", "x" * 300]
    study.run(dict.fromkeys(labels, "jso"), spheres(1), out=tmp_path / "study", **SMALL)
    assert study.load(tmp_path / "study").algorithms == labels
    assert len(list(tmp_path.glob("study/cells/*.npz"))) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algorithms": [js.jso(), js.jso(memory_size=8)]}, "its own label"),
        ({"algorithms": []}, "at least one algorithm"),
        ({"algorithms": {"a\nb": "jso"}}, "one line"),
        ({"problems": spheres(1, 1)}, "given twice"),
        ({"problems": sphere}, "study.Problem"),
        ({"dims": 10}, "choose from a suite"),
        ({"problems": "cec2017", "dims": 11}, "dim=10 or 30"),
        ({"problems": "cec2013lsgo", "dims": 10}, "its own dimension"),
        ({"runs": 0}, "whole number from 1"),
        ({"seed": 0.5}, "whole number"),
        ({"plan": "tpu"}, "kind"),
        ({"client": 8786}, "scheduler's address"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study.run(**{"algorithms": "jso", "problems": spheres(1)} | change)


def test_importing_studies_loads_no_heavy_library():
    heavy = "{'matplotlib', 'pandas', 'dask', 'distributed', 'scipy.stats'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, jaxshade.cli; assert not {heavy} & set(sys.modules)"], check=True
    )
