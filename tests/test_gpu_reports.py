"""The scripts of benchmarks/gpu: what the check reads from a schedule, and how the measurements are made and kept."""

import dataclasses
import importlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from jaxshade.algorithms.registry import FACTORIES

ROOT = Path(__file__).parents[1]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="processes are suspended by signals")


@pytest.fixture
def script(monkeypatch):
    # The scripts set this on import.
    monkeypatch.setenv("JAXSHADE_CACHE", os.environ.get("JAXSHADE_CACHE", "1"))
    for folder in ("benchmarks", "benchmarks/gpu"):
        monkeypatch.syspath_prepend(ROOT / folder)
    return importlib.import_module


def loop(*body, trips=None):
    known = f'backend_config={{"known_trip_count":{{"n":"{trips}"}}}}' if trips else ""
    return "While", f"s32[] while(%x), {known}", {"condition": [KERNEL], "body": body}


def graph(*nodes):
    return "CommandBuffer", "", {"": nodes}


def objective(path="dot_general"):
    return "CublasLtMatmul", f'f32[] custom-call(%x), op_name="while/body/checked_objective/{path}"', {}


KERNEL = "CustomKernel", "f32[] add(%x, %x)", {}
BRANCH = "Conditional", "f32[] conditional(%x)", {"false_branch": [KERNEL], "true_branch": [KERNEL]}
STEP = graph(KERNEL, objective(), KERNEL)


def dump(*thunks):
    """The three texts, laid out as XLA does."""
    sequence, metadata, hlo, numbers = [], [], [], itertools.count(1)

    def write(depth, kind, instruction, parts):
        number = 0 if kind == "CommandBuffer" else next(numbers)
        sequence.append(f"{' ' * depth}{number:03}: k{kind} [source | sink]")
        if number:
            metadata.append(f'profile_annotation: "op.{number}"\n    thunk_id: {number}')
            hlo.append(f"  %op.{number} = {instruction}")
        for label, part in parts.items():
            sequence.append(label and f"{' ' * (depth + 2) * (label != 'condition')}{label}:")
            for thunk in part:
                write(depth + 4, *thunk)

    for thunk in thunks:
        write(0, *thunk)
    return map("\n".join, (sequence, metadata, hlo))


@pytest.mark.parametrize(
    ("program", "waits"),
    [
        (loop(STEP), [1]),
        (loop(loop(STEP, trips=16)), [1 / 16]),
        (loop(loop(STEP, trips=16), BRANCH), [2 / 16]),
        (loop(loop(STEP, BRANCH, trips=16)), [17 / 16]),
        (loop(loop(STEP, loop(KERNEL), trips=16)), [17 / 16]),
        (loop(loop(STEP, loop(BRANCH, trips=3), trips=16)), [49 / 16]),
        (loop(loop(STEP, graph(loop(BRANCH)), trips=16)), [1 / 16]),
        (loop(loop(objective("while/body/dot_general"), trips=50)), [1]),
        (loop(loop(loop(STEP, trips=8)), loop(STEP)), [1 / 8, 1]),
        (graph(loop(objective(), BRANCH)), [0]),
        (loop(KERNEL), []),
    ],
)
def test_the_waits_of_each_step_are_counted(script, program, waits):
    assert [step.waits for step in script("schedule").Schedule(*dump(program)).steps] == waits


def test_graphs_and_kernels_are_counted(script):
    read = script("schedule").Schedule
    split = read(*dump(KERNEL, loop(loop(STEP, trips=16), BRANCH)))
    assert (split.host_loops, split.host_conditionals, split.graphs, split.steps[0].kernels) == (1, 1, 1, 3)
    whole = graph(loop(objective()))
    assert read(*dump(KERNEL, whole)).is_one_graph
    assert not any(read(*dump(*thunks)).is_one_graph for thunks in [(whole, whole), (loop(whole),), (STEP,)])


def test_a_callback_is_seen(script):
    call = "CustomCall", 'f32[] custom-call(%x), custom_call_target="xla_ffi_python_gpu_callback"', {}
    assert [script("schedule").Schedule(*dump(loop(each))).callbacks for each in (STEP, call)] == [0, 1]


@pytest.mark.parametrize(("bursts", "rows"), [({8: 1}, 40), ({8: 1, 4: 1}, 28), ({8: 4, 4: 4}, 48)])
def test_rows_are_counted_with_the_spare_steps_of_bursts(script, bursts, rows):
    assert script("rows").computed_rows(np.array([8, 6, 4, 4, 4]), bursts) == rows


@pytest.mark.parametrize(
    ("case", "rows", "change", "fault"),
    [
        ("jso", 1.5, {}, ""),
        ("jso,stages=1", 5, {}, ""),
        ("jso", 1.51, {}, "1.51 rows"),
        ("jso", 1, {"kernels": 40}, "40 kernels"),
        ("auto", None, {"waits": 1}, "at every step"),
        ("auto", None, {"callbacks": 1}, "callbacks"),
        ("auto,graphs=True", None, {}, "not one graph"),
        ("auto", None, {"memory": 14e9}, "14.0 GB"),
        ("auto,H100", None, {"memory": 14e9}, ""),
    ],
)
def test_the_check_fails_for_each_fault(script, monkeypatch, case, rows, change, fault):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    check = script("check")
    sound = check.Loop(20, 1 / 16, 1, 0, 3, False, 0, 1e6, [])
    faults = list(check.faults(check.Finding(case, rows, 0, dataclasses.replace(sound, **change))))
    assert len(faults) == bool(fault) and fault in "".join(faults)


STAND_INS = """
import os, time, pathlib, worker

def answer():
    print("not a report")
    return {}

def crash():
    os.abort()

def error():
    raise ValueError("no good")

def hang(in_turn=False):
    if in_turn:
        worker.wait_for_turn(0)
    time.sleep(600)

def tick(path):
    started = time.monotonic()
    for count in range(1, 101):
        with open(path, "a") as file:
            file.write(".")
        time.sleep(0.01)
    return {"span": time.monotonic() - started, "own": worker.wait_for_turn(started)}

def watch(path):
    path = pathlib.Path(path)
    while not path.exists():
        time.sleep(0.01)
    worker.wait_for_turn(0)
    before = path.stat().st_size
    time.sleep(1)
    return {"ticks": [before, path.stat().st_size]}
"""


@pytest.fixture
def schedule_cases(script, tmp_path):
    (tmp_path / "stand_ins.py").write_text(STAND_INS)
    scheduler = script("scheduler")

    def run(cases, seconds=60, **limits):
        outcomes, others = {}, set(psutil.Process().children())
        scheduler.Scheduler(
            scheduler.Limits(time.monotonic() + seconds, **limits),
            os.environ | {"PYTHONPATH": str(tmp_path)},
            lambda case, outcome: outcomes.update({case.name: outcome}),
        ).run([scheduler.Case(name, f"stand_ins.{name.split()[0]}", **rest) for name, rest in cases.items()])
        assert set(psutil.Process().children()) <= others
        return outcomes

    return run


@posix_only
def test_a_crash_or_a_hang_loses_only_its_case(schedule_cases):
    hangs = {"hang": {"preparation": 0.5}, "hang in its turn": {"settings": {"in_turn": True}, "turn": 0.5}}
    outcomes = schedule_cases({"crash": {}, "error": {}, **hangs, "answer": {}}, workers=2)
    assert {name: outcome.get("note") for name, outcome in outcomes.items()} == {
        "crash": "its process died",
        "error": "ValueError: no good",
        "hang": "it gave no answer in 0.5 s",
        "hang in its turn": "its timing took over 0.5 s",
        "answer": None,
    }


@posix_only
def test_the_time_budget_ends_a_case_and_skips_the_rest(schedule_cases):
    started = time.monotonic()
    assert schedule_cases({"hang": {}, "answer": {}}, seconds=1) == {}
    assert time.monotonic() - started < 10


@posix_only
def test_others_sleep_while_a_case_is_timed_and_do_not_count_that(schedule_cases, tmp_path):
    same = {"settings": {"path": str(tmp_path / "ticks")}}
    outcomes = schedule_cases({"watch": same, "tick": same}, workers=2, settling=0.1)
    before, after = outcomes["watch"]["ticks"]
    assert before == after < 100
    assert outcomes["tick"]["span"] - outcomes["tick"]["own"] > 1


@posix_only
def test_cases_that_exceed_the_memory_together_take_turns(schedule_cases):
    cases = {"hang": {"preparation": 2, "memory": 3}, "answer large": {"memory": 9}, "answer": {"memory": 1}}
    assert list(schedule_cases(cases, workers=3, memory=4)) == ["answer", "hang", "answer large"]


CARD = {"platform": "gpu", "card": "Some card", "cards": 1, "description": "a machine"}
CARD |= {"cores": 16, "memory": 60e9, "bandwidth": 1e12}


def test_the_full_size_has_every_call_and_one_case_for_each_name(script):
    rows = script("cases").Catalogue(CARD, small=False).rows()
    cases = [case for row in rows for case in row.cases]
    by_name = {case.name: case for case in cases}
    assert all(case == by_name[case.name] for case in cases)
    for algorithm, dim, runs in itertools.product(("jso", "auto", "shade-ils"), (10, 30, 100), (1, 51, 2048)):
        assert by_name[f"{algorithm} rastrigin D={dim} runs={runs} float64"].settings["plan"] == {}
    for algorithm, dtype in itertools.product(FACTORIES, ("float32", "float64")):
        assert f"right {algorithm} {dtype}" in by_name


@pytest.mark.parametrize(
    ("platform", "small", "is_written"), [("gpu", False, True), ("cpu", False, False), ("gpu", True, False)]
)
def test_only_a_gpu_at_the_full_size_is_written_into_the_manual(
    script, monkeypatch, tmp_path, platform, small, is_written
):
    page = Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))
    monkeypatch.setattr(script("timing"), "DOCS", tmp_path)
    machine, before = CARD | {"platform": platform}, page.read_text()
    rows = script("cases").Catalogue(machine, small).rows()
    kinds = itertools.cycle(
        [
            {"state": "done", "first": 9, "seconds": 2, "evaluations": 4e8, "bits": ["a"]},
            {"state": "done", "share": 0.25, "seconds": 6, "evaluations": 6e6},
            {"state": "failed"},
            {"state": "done", "first": 9, "seconds": 4, "evaluations": 4e8, "bits": ["b"]},
        ]
    )
    outcomes = {case.name: next(kinds) | {"note": ""} for row in rows[:-1] for case in row.cases}
    script("tables").write_manual(rows, {"machine": machine, "small": small, "outcomes": outcomes})
    text = page.read_text()
    assert (text != before) == is_written
    if is_written:
        assert "Measured on Some card" in text and "No GPU has been timed" not in text
        assert "| jSO on all of CEC2017 | 30 | 51 | 9 | 2 | 0.48 | 200 | 1 (16 runs) | 200 |" in text


def test_the_manual_has_gpu_times_only_if_they_are_stored():
    is_untimed = "No GPU has been timed" in (ROOT / "docs/benchmarks.md").read_text()
    assert is_untimed != (ROOT / "benchmarks/results/gpu.json").exists()


def test_outcomes_of_other_code_are_set_aside(script, tmp_path):
    path, fresh = tmp_path / "gpu.json", {"code": "new", "small": False, "machine": CARD, "outcomes": {}}
    path.write_text(json.dumps(stored := fresh | {"outcomes": {"a case": {}}}))
    assert script("measure").resumed(path, fresh) == stored
    assert script("measure").resumed(path, fresh | {"code": "newer"})["outcomes"] == {}
    assert json.loads((tmp_path / "gpu.json.old").read_text()) == stored


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"fun": np.array([0.01], "float32")}, "off NumPy's value"),
        ({"fun": np.array([np.nan], "float32")}, "off NumPy's value"),
        ({"fun": np.zeros(1)}, "float64"),
        ({"x": np.full((1, 4), 101, "float32")}, "out of bounds"),
        ({"nfev": [40_001]}, "budget"),
        ({"success": [False]}, "its message"),
    ],
)
def test_a_wrong_answer_is_seen(script, change, fault):
    call = script("call").Call(dim=4, runs=1, dtype="float32")
    right = {"x": call.data[0][None], "fun": np.zeros(1, "float32"), "nfev": [40_000], "success": [True]}
    assert call.check(SimpleNamespace(**right, message="")) == 0
    with pytest.raises(script("call").Wrong, match=fault):
        call.check(SimpleNamespace(**right | change, message="its message"))


def test_a_slow_call_is_stopped_and_gives_its_rate_so_far(script, monkeypatch):
    fast = script("fast")
    monkeypatch.setattr(fast, "wait_for_turn", lambda started: 0)
    monkeypatch.setattr(fast, "LONGEST_CALL", 0)
    figures, outcomes = fast._timed(lambda progress: [time.sleep(0.02), progress(0), progress(0.25)], 1000)
    assert (figures["share"], figures["evaluations"], outcomes) == (0.25, 250, []) and "first" not in figures


def python_without(folder, *packages):
    """One that has all other packages of this one."""
    venv.create(folder, symlinks=True)
    (site,) = folder.glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not any(package in entry.name for package in packages):
            (site / entry.name).symlink_to(entry)
    return folder / "bin/python"


@posix_only
@pytest.mark.slow
def test_the_measurements_run_small_with_only_the_offline_folder_and_resume(script, tmp_path):
    carried, out, manual = (
        tmp_path / "carried",
        tmp_path / "gpu.json",
        (ROOT / "docs/benchmarks.md").read_text(),
    )
    assert script("offline").gather(carried) < 16 << 20
    python = python_without(tmp_path / "bare", *script("offline").PACKAGES, "minionpy", "opfunu", "jaxshade")
    assert subprocess.run([python, "-c", "import loky"], capture_output=True).returncode
    environment = {"PYTHONPATH": f".:{carried}", "JAXSHADE_DATA": str(carried), "JAX_PLATFORMS": "cpu"}

    def measure(*words):
        command = [python, "benchmarks/gpu/measure.py", "--out", out, *words]
        ended = subprocess.run(
            command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
        )
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout, json.loads(out.read_text())

    printed, first = measure("right")
    assert "a killed run | right" in printed and "later calls" not in printed
    printed, second = measure()
    assert first["outcomes"].items() < second["outcomes"].items()
    assert "`graphs=True`" in printed and "have not been made" not in printed and "not timed" not in printed
    assert second["outcomes"]["jso rastrigin D=4 runs=2 float64"]["plan"]["kind"] == "gpu"
    assert (ROOT / "docs/benchmarks.md").read_text() == manual
