"""What the GPU check reads from the runtime's schedule, and how it counts rows."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch):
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
