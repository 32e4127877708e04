import io
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from made_up import with_milestones

from jaxshade import study
from jaxshade.cli import commands, main
from jaxshade.cli.parser import build_parser
from jaxshade.study.reporting import complexity
from jaxshade.study.running import driver, grid

RUN = "--dim 10 --functions 1,5 --runs 4 --out study --quiet"


@pytest.fixture
def jaxshade(tmp_path, monkeypatch, capsys):
    """Runs a command in a fresh folder, and gives its status and output. JAX's settings are only noted."""
    monkeypatch.chdir(tmp_path)
    settings = {}
    monkeypatch.setattr(
        commands, "jax", type("Jax", (), {"config": type("Config", (), {"update": settings.__setitem__})})
    )

    def call(line):
        status = main(line.split())
        return status, "".join(capsys.readouterr())

    call.settings = settings
    return call


@pytest.mark.slow
def test_run_check_reproduce_export_and_report(jaxshade, tmp_path, monkeypatch):
    status, output = jaxshade(f"run --algorithm mine=jSO --suite cec2017 {RUN}")
    assert status == 0
    assert "published mean" in output and "1.7558e+00" in output
    solved, unsolved = study.load("study")
    assert solved.final.worst == 0 and solved.nfev.max() < 100_000
    assert np.all(unsolved.nfev[unsolved.final.errors > 0] == 100_000)
    assert "mine on cec2017, D=10 against Brest" in jaxshade("check study")[1]

    monkeypatch.delattr(driver, "run_cell")
    status, output = jaxshade(f"reproduce jso --algorithm jso {RUN} --report paper")
    assert (status, "of which 2 are done" in output, "jSO on cec2017" in output) == (0, True, True)
    assert "6 cells of 4 runs, of which 2 are done" in jaxshade(f"reproduce jso {RUN} --dry-run")[1]
    assert jaxshade("export study --format csv --out errors.csv")[0] == 0
    assert jaxshade("report errors.csv --out report")[0] == 0
    assert (tmp_path / "report/index.html").exists() and (tmp_path / "paper/tables/reproduction.csv").exists()

    # Another dimension may have another number of runs; this one may not.
    assert jaxshade("reproduce jso --dim 30 --functions 1 --runs 2 --out study --dry-run")[0] == 0
    assert jaxshade("reproduce jso --dim 10 --functions 1 --runs 2 --out study --dry-run")[0] == 2


def test_a_failed_cell_gives_status_1(jaxshade):
    status, output = jaxshade(f"run --algorithm jso:population_size=500 --max-evals 1e2 {RUN}")
    assert (status, "2 of 2 cells failed" in output) == (1, True)


def test_check_gives_status_1_for_a_table_that_differs(jaxshade, tmp_path):
    rows = "".join(f"cec2017,jso,{function},10,1000,1,51\n" for function in (5, 7))
    (tmp_path / "a.csv").write_text("suite,algorithm,function,dim,mean,std,runs\n" + rows)
    status, output = jaxshade("check a.csv")
    assert (status, "not reproduced" in output) == (1, True)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (11.792, ["runs pass", "agree on 1 of 2", "differs on F5 (higher),", "has 29 functions"]),
        (1000, ["runs fail", "agree on 0 of 2", "differs on F5 (higher), F7 (higher),"]),
    ],
)
def test_a_run_ends_with_a_verdict_in_plain_words(jaxshade, tmp_path, monkeypatch, mean, words):
    rows = f"cec2017,jso,5,10,1000,1,51\ncec2017,jso,7,10,{mean},1,51\n"
    (tmp_path / "a.csv").write_text("suite,algorithm,function,dim,mean,std,runs\n" + rows)
    monkeypatch.setattr(study, "run", lambda *_, **__: study.load("a.csv"))
    last = " ".join(jaxshade("run --dim 10")[1].split("\n\n")[-1].split())
    assert last.startswith("Verdict:") and all(each in last for each in words), last


def test_reproduce_takes_its_suite_for_references_that_name_none(jaxshade, tmp_path):
    (tmp_path / "a.csv").write_text("algorithm,function,dim,error\njSO,5,10,1.5\n")
    command = "reproduce jso --dim 10 --functions 5 --reference a.csv --dry-run"
    assert "name it with --suite" in jaxshade(command)[1]
    assert jaxshade(f"{command} --suite cec2017")[0] == 0


def test_reproduce_says_that_a_study_is_no_reference(jaxshade):
    stored = Path(__file__).parents[1] / "released" / "study-1-suite" / "study"
    status, output = jaxshade(f"reproduce jso --dim 10 --functions 5 --reference {stored} --dry-run")
    assert (status, "study is a study" in output) == (0, True)


def test_float64_and_the_compilation_cache(jaxshade, monkeypatch):
    monkeypatch.setenv("JAXSHADE_CACHE", "1")
    jaxshade("run --dim 11")
    assert (jaxshade.settings, os.environ["JAXSHADE_CACHE"]) == ({"jax_enable_x64": True}, "1")
    jaxshade("run --dim 11 --no-cache")
    assert jaxshade.settings == {"jax_enable_x64": True, "jax_enable_compilation_cache": False}
    assert os.environ["JAXSHADE_CACHE"] == "0"
    assert set(jaxshade.settings) <= set(jax.config.values)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --algorithm jsoo", "no algorithm 'jsoo'"),
        ("run --suite cec1999", "no suite"),
        ("run --dim 10 --runs 1e9", "fewer runs"),
        ("run --algorithm jso:memory_size=10000000000", "memory_size must be"),
        ("run --functions 31", "functions 1 to 30"),
        ("run --suite cec2015 --data-dir nowhere", "nowhere"),
        ("report nowhere", "no study or file"),
        ("report .", "holds no finished cell"),
        ("complexity --suite cec2013lsgo", "does not"),
        ("data fetch cec1999", "cec1999"),
    ],
)
def test_bad_input_gives_a_message_and_status_2(jaxshade, tmp_path, line, message):
    status, output = jaxshade(line)
    assert (status, message in output, list(tmp_path.iterdir())) == (2, True, [])


def test_a_console_without_the_signs_gets_lookalikes(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    print(study.compare(with_milestones(["Maučec", "b"], [1]), "Maučec", "b"))
    monkeypatch.setattr(commands, "check", lambda arguments: print("+/≈/− 中"))
    main(["check", "anything"])
    console.seek(0)
    first, second = console.read().splitlines()
    assert first.startswith("Maucec against b (+/~/-)")
    assert second == r"+/~/- \u4e2d"


def test_lists_and_ranges():
    arguments = build_parser().parse_args(
        ["run", "--functions", "F1,3-5", "--algorithm", "a:x=(1,2), b", "--algorithm", "c"]
    )
    assert (arguments.functions, arguments.algorithm) == ([1, 3, 4, 5], ["a:x=(1,2)", "b", "c"])


@pytest.mark.parametrize(
    "option", ["--functions=5-3", "--functions=1,,2", "--dim=1-99999999999", "--runs=0", "--max-evals=inf"]
)
def test_bad_numbers(option, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["run", option])
    assert "expected" in capsys.readouterr().err


def test_complexity_is_made_of_its_three_times():
    table = complexity.complexity_table(grid.algorithm_specs("jso"), "cec2022", [10], budget=1000)
    ((name, dim, *entries),) = table.rows
    t0, t1, t2, ratio, _ = (entry.value for entry in entries)
    assert (name, dim, ratio) == ("jso", 10, (t2 - t1) / t0)
