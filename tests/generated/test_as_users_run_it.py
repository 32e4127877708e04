"""Properties of generated problems, in processes with the disk cache on, full optimization, and float64 off."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import NAMES, slowly


def check(cache, *arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        Path(__file__).with_name("problems.py"),
        *map(str, arguments),
    ]
    done = subprocess.run(
        command, env=environment | {"XDG_CACHE_HOME": str(cache)}, capture_output=True, text=True
    )
    assert done.stdout.startswith("checked"), done.stderr


@pytest.mark.parametrize(
    "calls", [(8, "jso"), *slowly((40, "jso"), (4, "auto"), (len(NAMES), *NAMES))], ids=str
)
def test_fun_is_the_plain_function_at_x_whatever_was_solved_before(calls, tmp_path):
    for seed in (0, 1)[: 1 if len(calls) > 2 else 2]:
        check(tmp_path, "right", seed, *calls)
    assert sys.platform != "linux" or any(tmp_path.glob("jaxshade/executables/*"))


@pytest.mark.parametrize(
    "calls", [(6, "jso"), *slowly((12, "auto"), (8, "lshade", "lsrtde", "arrde", "de"))], ids=str
)
def test_units_change_neither_the_answer_nor_the_verdict(calls, tmp_path):
    check(tmp_path, "units", 0, *calls)
