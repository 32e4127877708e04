"""The logs that COCO and IOHprofiler write, and studies over BBOB's instances."""

import numpy as np
import pytest
from made_up import contents

import jaxshade as js
from jaxshade import study, suites

TARGETS = 10.0 ** np.arange(2, -9, -1)


def climb(problem, dim, budget, seed):
    """The values that a (1+1) evolution strategy sees."""
    rng, x, step = np.random.default_rng(seed), np.zeros(dim), 1.0
    values = [problem(x)]
    for _ in range(budget - 1):
        values.append(problem(trial := np.clip(x + step * rng.normal(size=dim), -5, 5)))
        x, step = (trial, 1.5 * step) if values[-1] < min(values[:-1]) else (x, 0.9 * step)
    return np.array(values)


def logged(maker, folder, monkeypatch, instances=(1, 2, 3), name="ES", seed=0):
    """Has the maker write a log, and gives each function's errors by run."""
    folder.mkdir(parents=True, exist_ok=True)
    monkeypatch.chdir(folder)
    errors = {1: [], 8: []}
    if maker == "coco":
        cocoex = pytest.importorskip("cocoex")
        suite = cocoex.Suite("bbob", "", "dimensions:2")
        observer = cocoex.Observer("bbob", f'result_folder: log algorithm_name: "{name}"')
    else:
        ioh = pytest.importorskip("ioh")
        observer = ioh.logger.Analyzer(root=str(folder), algorithm_name=name)
    for function, runs in errors.items():
        for instance in instances:
            if maker == "coco":
                problem = suite.get_problem_by_function_dimension_instance(function, 2, instance, observer)
            else:
                (problem := ioh.get_problem(function, instance, 2)).attach_logger(observer)
            values = climb(problem, 2, 100 + 50 * instance, seed + instance)
            runs.append(values - suites.load("bbob", function, 2, instance=instance).optimum_value)
            problem.free() if maker == "coco" else problem.reset()
    if maker == "ioh":
        observer.close()
    return errors


def exact_time(runs, target):
    spent = sum(1 + np.argmax(run <= target) if run.min() <= target else len(run) for run in runs)
    successes = sum(run.min() <= target for run in runs)
    return spent / successes if successes else np.inf


@pytest.mark.parametrize("maker", ["coco", "ioh"])
def test_a_log_gives_exact_running_times(tmp_path, monkeypatch, caplog, maker):
    errors = logged(maker, tmp_path, monkeypatch)
    results = study.load(tmp_path)
    assert [cell.key for cell in results] == [("bbob", "ES", 1, 2), ("bbob", "ES", 8, 2)]
    assert not caplog.text
    for target in TARGETS:
        expected = {function: exact_time(runs, target) for function, runs in errors.items()}
        assert study.expected_running_time(results, target) == {"ES": expected}
    found = results.cell("ES", 8)
    assert (found.budget, found.nfev.tolist()) == (250, [150, 200, 250])
    assert found.final.errors == pytest.approx([run.min() for run in errors[8]], rel=1e-9, abs=1e-10)


def test_batches_are_one_experiment_and_a_repetition_is_another(tmp_path, monkeypatch):
    for folder, instances, seed in (("a", (1, 2), 0), ("b", (3,), 0), ("c", (1,), 9)):
        logged("coco", tmp_path / folder, monkeypatch, instances, seed=seed)
    runs = {cell.key.algorithm: cell.final.runs for cell in study.load(tmp_path)}
    assert runs == {"ES": 3, "ES (log)": 1}


OLD_INDEX = "funcId = 3, DIM = 2, Precision = 1.000e-08, algId = 'A, b'\r\n% note\r\ndata\\f3.dat, 1:90|2.0, 1:70|0\r\n"
OLD_DATA = "% header\n1 +9e+1 +9e+1 0 0\n40 +2 +2 0 0\n% header\n1 +8e+1 +8e+1 0 0\n70 +1e-9 +1e-9 0 0\n"


def old_log(folder, index=OLD_INDEX, data=OLD_DATA):
    (folder / "data").mkdir()
    (folder / "data/f3.dat").write_text(data)
    (folder / "f3.info").write_bytes(index.encode())
    return folder / "f3.info"


def test_a_log_as_the_archive_has_it_from_2009(tmp_path):
    results = study.load(old_log(tmp_path))
    assert [study.expected_running_time(results, t)["A, b"][3] for t in (10, 1e-8)] == [55, 160]
    (tmp_path / "f3.csv").write_text("suite,algorithm,function,dim,error\nbbob,c,3,2,1\n")
    assert study.load(tmp_path).algorithms == ["c", "A, b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"index": "suite = 'bbob-mixint', " + OLD_INDEX}, "suite 'bbob-mixint' is unknown"),
        ({"index": OLD_INDEX.replace("= 3", "= 101")}, "bbob has functions 1 to 24"),
        ({"index": OLD_INDEX.replace("DIM", "dim")}, "it lacks 'DIM'"),
        ({"index": OLD_INDEX.replace("f3.dat", "f4.dat")}, "f4.dat"),
        ({"index": ""}, "lists no run"),
        ({"data": OLD_DATA[:-7]}, "f3.dat is cut off"),
        ({"data": OLD_DATA.rpartition("%")[0]}, "more runs than its data hold"),
    ],
)
def test_a_log_that_cannot_be_read_says_why(tmp_path, change, message):
    with pytest.raises(ValueError, match=f"f3.info cannot be read as a log.*{message}"):
        study.load(old_log(tmp_path, **change))


def test_an_apostrophe_does_not_end_a_name(tmp_path):
    index = old_log(tmp_path, OLD_INDEX.replace("A, b", "Powell's, 2"))
    assert study.load(index).algorithms == ["Powell's, 2"]


def test_the_data_of_an_unknown_suite_do_not_hide_its_name(tmp_path, caplog):
    (tmp_path / "data_f3").mkdir()
    for name in ("f3_DIM2.dat", "f3_DIM2.tdat", "f3_DIM3.dat", "f3_DIM3.tdat"):
        (tmp_path / "data_f3" / f"bbobexp_{name}").write_text(OLD_DATA)
    (tmp_path / "f3.info").write_text("suite = 'bbob-noisy', " + OLD_INDEX)
    with pytest.raises(ValueError, match="suite 'bbob-noisy' is unknown"):
        study.load(tmp_path)
    assert not caplog.text


@pytest.mark.slow
def test_a_study_over_instances(tmp_path):
    options = {"functions": [1, 8], "dims": 2, "runs": 2, "max_evals": 1500, "seed": 5, "out": tmp_path}
    results = study.run("jso", "bbob", instances=[3, 71], progress=True, **options)
    cell = results.cell("jso", 8)
    assert (cell.final.runs, cell.record["instances"]) == (4, [3, 71])
    for x, error, instance in zip(cell.x, cell.final.errors, [3, 3, 71, 71], strict=True):
        problem = suites.load("bbob", 8, 2, instance=instance)
        assert problem(x) - problem.optimum_value == pytest.approx(error, abs=1e-8)
    alone = js.minimize(problem, problem.bounds, "jso", max_evals=1500, runs=2, seed=75, history=[30])
    assert cell.samples[30].errors[2:] == pytest.approx(alone.history.fun[:, 0] - problem.optimum_value)
    assert results.cell("jso", 1).nfev.max() < 1500  # each run has stopped at its own instance's target
    assert contents(study.run("jso", "bbob", instances=[3, 71], **options)) == contents(results)
    with pytest.raises(ValueError, match=r"instances \[3, 71\] there and the instances \[3, 72\] now"):
        study.run("jso", "bbob", instances=[3, 72], **options)


@pytest.mark.parametrize(
    ("suite", "instances", "message"),
    [
        ("cec2017", 1, "Only the suite 'bbob'"),
        ("bbob", [], "once"),
        ("bbob", [1, 1], "once"),
        ("bbob", 0, "from 1"),
    ],
)
def test_instances_that_do_not_exist_are_refused(suite, instances, message):
    with pytest.raises(ValueError, match=message):
        study.run("jso", suite, functions=1, dims=2, instances=instances)


def test_instances_are_numbers():
    with pytest.raises(TypeError, match=r"instance must be a whole number.*'1-15'"):
        study.run("jso", "bbob", functions=1, dims=2, instances="1-15")
