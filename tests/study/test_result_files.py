import csv

import numpy as np
import pytest
from made_up import AWKWARD_NAMES, cell, contents, with_milestones

from jaxshade import study
from jaxshade.study.results import Sample

HEADER = "suite,algorithm,function,dim,run,evaluations,error\n"
CLEAN = HEADER + "cec2017,Jürgen,5,10,1,100000,1234.5\ncec2017,Jürgen,5,10,2,100000,0.25\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SUMMARY = "suite,algorithm,function,dim,mean,std\n"


def read(tmp_path, content, name="errors.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return study.load(tmp_path / name, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        GERMAN,
        CLEAN.replace("Jürgen,5,10,2", "JÜRGEN,5.000,10.000,2"),
        "sep=;\n" + GERMAN.replace("1234", "1.234").replace("100000", "100.000"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("100000", "1.00E+05"),
        CLEAN.replace(HEADER, HEADER.upper()).replace("cec2017", "CEC 2017").replace(",5,", ",F5,"),
        "Our results, final,,\n\n" + CLEAN.replace("\n", "\n,,,,,,\n\n"),
        CLEAN.replace(",", " , ").replace("\n", "\r").replace("ü", "u\u0308"),
        CLEAN.replace("\ncec2017,Jürgen,5,10,2", f"\n{HEADER}cec2017,Jürgen,5,10,2"),
    ],
)
def test_a_csv_file_as_people_save_it(tmp_path, content):
    assert contents(read(tmp_path, content)) == {(("cec2017", "Jürgen", 5, 10), 100_000): [1234.5, 0.25]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("utf-16-be"), "an encoding that it does not name"),
        (GERMAN.replace("1234,5", "1.234").replace("0,25", "3"), "line 2: '1.234' may have a decimal mark"),
        (GERMAN.replace("0,25", "0.25"), "line 3: '0.25' does not fit"),
        (CLEAN.replace(".", ","), "line 2: 8 fields under a header of 7"),
        (CLEAN.replace("0.25", "#DIV/0!"), "line 3: expected a number"),
        (CLEAN.replace("0.25", ""), "line 3: the row has neither"),
        (CLEAN.replace(",2,", ",1,"), "line 3: run 1 of Jürgen on cec2017 F5, D=10 was given before"),
        (CLEAN.replace("2,100000", "2,73012"), "not all given at the same evaluation counts"),
        (CLEAN.replace(",5,", ",31,"), "line 2: cec2017 has functions 1 to 30"),
        (CLEAN.replace("cec2017", ""), "--suite"),
        (CLEAN.replace("error", "value"), "neither 'error' nor 'mean'"),
        (CLEAN.replace("evaluations", "error"), "appears twice"),
        (SUMMARY + "cec2017,a,1,10,1,-1\n", "line 2: expected a deviation"),
        (HEADER, "no results"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_csv_file_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["α≈β→γ", "Ã©ÿ§¶"])
def test_utf_8_is_never_taken_for_a_code_page_and_a_code_page_is_named(tmp_path, caplog, name):
    assert read(tmp_path, f"{name}\n" + CLEAN.replace("Jürgen", name)).algorithms == [name]
    assert not caplog.text
    assert read(tmp_path, CLEAN.replace("Jürgen", "São – ±").encode("cp1252")).algorithms == ["São – ±"]
    assert "read as Windows-1252" in caplog.text


def test_means_without_suite_dim_or_evaluations(tmp_path):
    (found,) = read(tmp_path, "algorithm,function,mean,std\nMOS,13,3.40e+06,\n", suite="cec2013lsgo")
    assert (found.key, found.final) == (("cec2013lsgo", "MOS", 13, 905), Sample(3.4e6, rounding=5e3))


def test_csv_round_trip_keeps_bits_and_names_and_runs_no_formula(tmp_path):
    results = with_milestones([*AWKWARD_NAMES, "'=x", "'=X"], [1, 3])
    study.export(results, tmp_path / "all.csv", checkpoints=True)
    assert contents(study.load(tmp_path / "all.csv")) == contents(results)
    study.export(results, tmp_path / "final.csv")
    header, *rows = csv.reader((tmp_path / "final.csv").read_text("utf-8").splitlines())
    assert ",".join(header) + "\n" == HEADER
    assert len(rows) == 6 * 2 * 6
    assert not any(field.startswith("=") for row in rows for field in row)


def test_statistics_are_exported_beside_runs(tmp_path):
    results = study.Results(
        [cell("a", 1, [1, np.inf]), cell("b", 1, Sample(2.25, 0.5, runs=9, rounding=0.005))]
    )
    study.export(results, tmp_path / "a.csv")
    assert contents(study.load(tmp_path / "a.csv")) == contents(results)


@pytest.mark.parametrize(
    ("suite", "rows"), [("cec2017", 14), ("cec2015", 17), ("cec2020", 16), ("cec2022", 17)]
)
def test_competition_files_round_trip(tmp_path, suite, rows):
    results = with_milestones(
        [*AWKWARD_NAMES, "jso", "jSO", ".x", "中" * 32, "中" * 99, "中" * 98, "x" * 300], [3], suite
    )
    study.export(results, tmp_path, format="competition")
    assert len({path.name.lower() for path in (tmp_path / suite).iterdir()}) == 11
    assert np.loadtxt(tmp_path / suite / "jso_3_10.txt").shape == (rows, 6)
    assert contents(study.load(tmp_path)) == contents(results)


def test_cec2022_files_hold_the_cutoff_and_the_evaluations_spent(tmp_path):
    study.export(with_milestones("abcd", [3], "cec2022"), tmp_path, format="competition")
    *_, last, spent = np.loadtxt(tmp_path / "cec2022" / "d_3_10.txt")
    assert (last.tolist(), spent.tolist()) == ([1e-8] * 6, [5, 6, 7, 8, 9, 10])


@pytest.mark.parametrize(
    "text",
    [
        "2.5 0.5 7\n" * 14,
        "Title\n\n" + "2,5;0,5;7\r\n" * 14,
        "2.5,0.5,7\n" * 14,
        "2.5 " * 14 + "\n" + "0.5 " * 14 + "\n" + "7 " * 14,
    ],
)
def test_competition_files_as_entrants_wrote_them(tmp_path, text):
    found = read(tmp_path, text, "MM_OED_4_30.txt", suite="cec2017").cell("MM_OED", 4, 30)
    assert (found.budget, found.final.errors.tolist()) == (300_000, [2.5, 0.5, 7])


@pytest.mark.parametrize(
    ("text", "suite", "message"),
    [
        ("1 2\n" * 14, None, "--suite"),
        ("1 2\n" * 13, "cec2017", "13 rows"),
        ("1 2\n1\n", "cec2017", "line 2"),
    ],
)
def test_bad_competition_files(tmp_path, text, suite, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, "a_1_10.txt", suite=suite)


def test_final_errors_cannot_pass_for_competition_files(tmp_path):
    with pytest.raises(ValueError, match="Export it as CSV"):
        study.export(study.Results([cell("a", 1, [1.0])]), tmp_path, format="competition")


def test_sources_complete_each_other_but_never_mix(tmp_path):
    for name, row in [("a", "1,10,1.5"), ("b", "3,10,2.5"), ("c", "1,10,3.5"), ("d", "1,10,1.5")]:
        (tmp_path / f"{name}.csv").write_text(f"{SUMMARY}cec2017,x,{row}\n")
    means = {(c.key.algorithm, c.key.function): c.final.mean for c in study.load(tmp_path)}
    assert means == {("x", 1): 1.5, ("x", 3): 2.5, ("x (c.csv)", 1): 3.5}


def test_pandas_tables():
    results = with_milestones("ab", [1, 3])
    runs, summary = results.to_pandas(), results.to_pandas(summary=True)
    assert runs.groupby(["algorithm", "function"]).error.mean().tolist() == pytest.approx(
        summary["mean"].tolist()
    )
    assert len(results.to_pandas(checkpoints=True)) == 14 * len(runs) == 14 * 24
