"""Exports and reports replace their own earlier output, and nothing else."""

import numpy as np
import pytest
from made_up import cell, contents, with_milestones

from jaxshade import study
from jaxshade.cli import main

FINAL = study.Results([cell("a", 1, [1.0, 2.0])])


def files_in(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize("form", ["csv", "competition"])
def test_an_export_replaces_an_earlier_one_but_not_its_source(tmp_path, capsys, form):
    out = tmp_path / "out.csv"
    for runs in (3, 4):
        study.export(results := with_milestones("a", [1], runs=runs), out, format=form, checkpoints=True)
    assert contents(study.load(out)) == contents(results)
    study.export(results, twin := tmp_path / "twin.csv", format=form, checkpoints=True)
    before = files_in(tmp_path)
    for source in (out, study.load(out).select(algorithm="a"), study.load(twin, out)):
        with pytest.raises(ValueError, match="is a source"):
            study.export(source, tmp_path / ".." / tmp_path.name / out.name, format=form)
    assert main(["export", str(tmp_path), "--out", str(out), "--format", form]) == 2
    assert "is a source" in capsys.readouterr().err
    assert files_in(tmp_path) == before


@pytest.mark.parametrize(
    "text",
    [
        "my notes\n",
        "suite,algorithm,function,dim,run,evaluations,error,seconds\ncec2017,b,1,10,1,100,2.5,9\n",
        "suite,algorithm,function,dim,run,evaluations,error\n# from Anna\ncec2017,b,1,10,1,100,2.5\n",
    ],
)
def test_a_csv_export_replaces_no_other_file(tmp_path, text):
    put(out := tmp_path / "mine.csv", text)
    with pytest.raises(ValueError, match=r"mine\.csv exists"):
        study.export(FINAL, out)
    assert out.read_text() == text
    out.write_text("")
    study.export(FINAL, out)


def test_a_competition_export_writes_nothing_if_an_entrants_file_is_in_the_way(tmp_path):
    (tmp_path / "cec2017").mkdir()
    np.savetxt(tmp_path / "cec2017/a_3_10.txt", np.ones((14, 3)), "%.8e")
    before = files_in(tmp_path)
    with pytest.raises(ValueError, match=r"a_3_10\.txt exists"):
        study.export(with_milestones("a", [1, 3]), tmp_path, format="competition")
    assert files_in(tmp_path) == before


@pytest.mark.parametrize(
    "name",
    [
        "index.html",
        "tables.tex",
        "tables.md",
        "tables/cec2017-d10-sources.csv",
        "figures/cec2017-d10-final-errors-f1.pdf",
    ],
)
def test_a_report_writes_nothing_if_someones_file_is_in_the_way(tmp_path, name):
    put(tmp_path / name, "## Mine")
    with pytest.raises(ValueError, match="exists, and is not part of"):
        study.report(FINAL, out=tmp_path)
    assert files_in(tmp_path) == {name: b"## Mine"}


def test_reproduce_looks_at_the_reports_folder_before_it_runs(tmp_path):
    put(tmp_path / "index.html", "Mine")
    line = "reproduce jso --algorithm jso --dim 10 --functions 1 --runs 2 --max-evals 500 --quiet"
    assert main([*line.split(), "--out", str(tmp_path / "study"), "--report", str(tmp_path)]) == 2
    assert list(files_in(tmp_path)) == ["index.html"]


def test_a_second_report_leaves_nothing_of_the_first_and_keeps_other_files(tmp_path):
    study.report(study.Results([cell("b", 3, [1.0])]), out=tmp_path / "twice")
    for out in (tmp_path / "once", tmp_path / "twice"):
        for name in ("notes.txt", "tables/mine.tex", "figures/mine.pdf"):
            put(out / name, "Mine")
        study.report(FINAL, out=out)
    assert files_in(tmp_path / "twice") == files_in(tmp_path / "once")


def test_neither_a_report_nor_someones_latex_hides_the_results_beside_it(tmp_path, caplog):
    study.export(FINAL, tmp_path / "errors.csv")
    study.export(study.Results([cell("b", 1, [3.0])]), tmp_path / "paper/errors.csv")
    put(tmp_path / "paper/tables.tex", "Mine")
    study.report(FINAL, out=tmp_path)
    assert (study.load(tmp_path).algorithms, caplog.text) == (["a", "b"], "")


def test_a_report_replaces_what_an_older_release_left_unlisted_but_no_other_file(tmp_path):
    study.report(FINAL, out=tmp_path)
    first = files_in(tmp_path)
    study.report(study.Results([cell("b", 3, [1.0])]), out=tmp_path)
    left_behind = first.keys() - files_in(tmp_path).keys()
    for name in left_behind:
        put(tmp_path / name, "Mine")
    with pytest.raises(ValueError, match="exists, and is not part of"):
        study.report(FINAL, out=tmp_path)
    for name in left_behind:
        (tmp_path / name).write_bytes(first[name])
    study.report(FINAL, out=tmp_path)
    assert files_in(tmp_path) == first
