"""Files as entrants and colleagues send them, and the findings that rest on them."""

import numpy as np
import pandas
import pytest
import scipy.io
from made_up import cell, contents, with_milestones

from jaxshade import study
from jaxshade.study.formats import text
from jaxshade.study.precision import Precision
from jaxshade.study.results import Sample
from jaxshade.suites import suite_rules

AT = np.array(suite_rules.milestones("cec2017", 10))


def falling(rows=14, runs=51, seed=0):
    return 1e3 * np.exp(-np.random.default_rng(seed).exponential(7 / rows, (rows, runs)).cumsum(axis=0))


def write_runs(path, algorithm, errors, form="{!r}", first=1):
    """`errors` has a row for each function from 3 on."""
    rows = (
        f"cec2017,{algorithm},{function},10,{run},{form.format(error)}\n"
        for function, row in enumerate(np.atleast_2d(errors).tolist(), 3)
        for run, error in enumerate(row, first)
    )
    path.write_text("suite,algorithm,function,dim,run,error\n" + "".join(rows))
    return path


def load_columns(folder, table):
    header, *rows = table.split("\n")
    lines = [f"Method,Func,Dimension,{header}", *(f"a,1,10,{row}" for row in rows)]
    (folder / "a.csv").write_text("\n".join(lines))
    return study.load(folder / "a.csv", suite="cec2017")


def in_local_optima():
    """Runs that end just above a round number, in one of two optima, and anywhere."""
    rng = np.random.default_rng(0)
    noise = rng.uniform(1e-6, 4e-5, (2, 51))
    return np.array(
        [300 + noise[0], rng.choice([397.742869, 443.371234], 51) + noise[1], *falling()[[0, 5, 13]]]
    )


@pytest.mark.parametrize("form", ["{:.6g}", "{:.5e}", "{:.2e}", "{:.3f}"])
@pytest.mark.parametrize("exported", [False, True])
def test_printed_digits_are_no_finding(tmp_path, form, exported):
    errors = in_local_optima()
    files = write_runs(tmp_path / "a.csv", "a", errors), write_runs(tmp_path / "b.csv", "b", errors, form)
    results = study.load(*files)
    if exported:
        study.export(results, tmp_path / "both.csv")
        results = study.load(tmp_path / "both.csv")
    for test in ("rank-sum", "signed-rank"):
        assert study.compare(results, "a", "b", test=test).counts == (0, 5, 0)
    assert study.friedman(results).mean_ranks.tolist() == [1.5, 1.5]


def test_a_difference_in_the_last_printed_digit_still_counts(tmp_path):
    errors = in_local_optima()
    write_runs(tmp_path / "a.csv", "a", errors), write_runs(tmp_path / "b.csv", "b", errors + 1e-3, "{:.6g}")
    assert study.compare(study.load(tmp_path), "a", "b", test="signed-rank").counts == (5, 0, 0)


def test_an_entrants_real_runs_tie_with_themselves_in_six_digits(tmp_path, shared):
    table = pandas.read_csv(shared / "reference/competition/cec2017_EBOwithCMAR.csv")
    table = table[table["dim"] == 30]
    table.to_csv(tmp_path / "a.csv")
    table.assign(algorithm="short").to_csv(tmp_path / "b.csv", float_format="%.6g")
    for test in ("rank-sum", "signed-rank"):
        assert study.compare(study.load(tmp_path), "EBOwithCMAR", "short", test=test).counts == (0, 30, 0)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["3.00000e+02"], Precision(6)),
        (["1.5", "2.5"], Precision(3)),
        (["0.0012", "123.4567"], Precision(decimals=4)),
        (["1.2345", "12.345", "0.012345", "123.45", "1.2e-7"], Precision(5)),
        ([f"{value:.16e}" for value in (1.231, 12.32, 0.1233, 123.4, 1.235e-7)], Precision(4)),
        (["0.1234567890123456"], Precision()),
    ],
)
def test_precision_is_told_from_the_text(texts, expected):
    assert Precision.of(texts) == expected


def test_a_printed_mean_ties_within_its_rounding():
    ours = cell("a", 1, 100.004 + np.linspace(0, 1e-4, 20))
    for mean, counts in ((100.0, (0, 1, 0)), (101.0, (1, 0, 0))):
        results = study.Results([ours, cell("b", 1, Sample(mean, 0.0, runs=51, rounding=0.5))])
        assert study.compare(results, "a", "b").counts == counts


def test_runs_are_paired_by_number_which_exports_keep(tmp_path):
    errors = 100.0 * np.arange(1, 21)
    files = (
        write_runs(tmp_path / "a.csv", "a", errors),
        write_runs(tmp_path / "b.csv", "b", errors[1:] - 1, first=2),
    )
    study.export(study.load(*files), tmp_path / "both.csv")
    results = study.load(tmp_path / "both.csv")
    assert study.compare(results, "a", "b", test="signed-rank").signs == {3: "−"}
    assert results.select(algorithm="b").to_pandas().run.tolist() == list(range(2, 21))
    apart = study.load(files[0], write_runs(tmp_path / "c.csv", "c", errors, first=21))
    with pytest.raises(ValueError, match="none in common"):
        study.compare(apart, "a", "c", test="signed-rank")


def test_runs_in_two_files_are_one_algorithm_unless_they_clash(tmp_path):
    errors = falling()[0]
    (
        write_runs(tmp_path / "1.csv", "a", errors[:25]),
        write_runs(tmp_path / "2.csv", "a", errors[25:], first=26),
    )
    write_runs(tmp_path / "3.csv", "a", errors[:25] + 1)
    results = study.load(tmp_path)
    assert results.algorithms == ["a", "a (3.csv)"]
    assert results.cell("a", 3).final.errors.tolist() == errors.tolist()


LABELLED = {
    "counts": lambda path, m: np.savetxt(path, np.column_stack([AT, m])),
    "shares": lambda path, m: np.savetxt(path, np.column_stack([AT / AT[-1], m])),
    "pandas": lambda path, m: pandas.DataFrame(m).to_csv(path),
    "pandas without header": lambda path, m: pandas.DataFrame(m).to_csv(path, header=False, sep="\t"),
    "pandas without index": lambda path, m: pandas.DataFrame(m).to_csv(path, index=False),
    "index and counts": lambda path, m: (
        pandas.DataFrame(m, pandas.Index(AT, name="FES")).reset_index().to_csv(path)
    ),
    "runs in rows": lambda path, m: pandas.DataFrame(m.T, columns=AT).to_csv(path, index_label="run"),
    "worded runs": lambda path, m: pandas.DataFrame(m.T, [f"run{n}" for n in range(len(m.T))], AT).to_csv(
        path
    ),
}


@pytest.mark.parametrize("runs", [51, 13, 14])
@pytest.mark.parametrize("layout", LABELLED)
def test_labels_are_no_run(tmp_path, layout, runs):
    LABELLED[layout](tmp_path / "a_5_10.csv", errors := falling(runs=runs))
    (found,) = study.load(tmp_path, suite="cec2017")
    assert [sample.errors.tolist() for sample in found.samples.values()] == errors.tolist()


def test_counts_that_are_not_the_suites_are_an_error(tmp_path):
    np.savetxt(tmp_path / "a_5_10.txt", np.column_stack([AT // 2, falling()]))
    with pytest.raises(ValueError, match="rises from 500 to 50000"):
        study.load(tmp_path, suite="cec2017")


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("UMOEASII_21_100.dat", ("UMOEASII", 21, 100)),
        ("LSHADE44_fce11_D10_Runs51.txt", ("LSHADE44", 11, 10)),
        ("LSHADE_EpSin11_50.txt", ("LSHADE_EpSin", 11, 50)),
        ("DE-2LS_D30_F10.TXT", ("DE-2LS", 10, 30)),
        ("a_1_10D_F30.txt", ("a_1", 30, 10)),
        ("a_F#10_D#30.dat", ("a", 10, 30)),
        ("a_50_7.txt", ("a", 7, 50)),
    ],
)
def test_names_as_entrants_chose_them(tmp_path, name, key):
    np.savetxt(tmp_path / name, falling())
    assert [found.key for found in study.load(tmp_path, suite="cec2014")] == [("cec2014", *key)]


def test_neighbours_tell_which_number_is_the_dimension(tmp_path, caplog):
    for name in ("a_30_10", "a_30_5", "b_30_10", "b_5_30", "c_30_10", "c_30_5", "c_6_30"):
        np.savetxt(tmp_path / f"{name}.txt", falling())
    found = {each.key[1:] for each in study.load(tmp_path, suite="cec2017")}
    assert found == {("a", 10, 30), ("a", 5, 30), ("b", 30, 10), ("b", 5, 30), ("c", 5, 30), ("c", 6, 30)}
    assert "a's files are read as dimension, then function" in caplog.text
    assert "c_30_10.txt: its neighbours" in caplog.text


def test_a_bad_file_stops_no_other_and_every_skipped_one_is_named(tmp_path, caplog):
    np.savetxt(tmp_path / "good_1_10.txt", falling())
    bad = {
        "short_1_10.txt": "1 2\n",
        "final.out": "1.5 2.5\n",
        "t.csv": "a,b\n",
        "r.xlsx": "PK",
        "x_1_10.txt": "\x81",
    }
    for name, content in (bad | {"README.txt": "Our 51 runs on each function.\n"}).items():
        (tmp_path / name).write_bytes(content.encode("latin-1"))
    assert study.load(tmp_path, suite="cec2017").algorithms == ["good"]
    assert all(name in caplog.text for name in bad)
    assert len(caplog.records) == len(bad) - 1  # two are of an unknown format


@pytest.mark.parametrize(
    ("folder", "suite"), [("cec2017-paper/old", "cec2014"), ("export/cec2017", "cec2017")]
)
def test_a_conflict_of_suites_is_named(tmp_path, caplog, folder, suite):
    (tmp_path / folder).mkdir(parents=True)
    np.savetxt(tmp_path / folder / "jSO_5_10.txt", falling())
    assert [found.key.suite for found in study.load(tmp_path, suite="cec2014")] == [suite]
    assert "the path says cec2017, but the suite was given as cec2014" in caplog.text


@pytest.mark.parametrize("extra", ["none", "first", "spent"])
@pytest.mark.parametrize("name", ["RDE26_10.txt", "RDE26_10_30.txt"])
def test_the_layouts_since_2024(tmp_path, name, extra):
    errors = falling(1000, 25)
    rows = {"none": [errors], "first": [errors[:1] + 1, errors], "spent": [errors, np.full(25, 300_000)]}[
        extra
    ]
    np.savetxt(tmp_path / name, np.vstack(rows).T)
    found = study.load(tmp_path, suite="cec2017").cell("RDE26", 10, 30)
    assert (found.budget, found.final.errors.tolist()) == (300_000, errors[-1].tolist())
    assert found.samples[300].errors.tolist() == errors[0].tolist()


@pytest.mark.parametrize(
    ("given", "suite"), [("cec2017", "cec2017"), ("CEC 2024", "cec2024"), (None, "cec2024")]
)
def test_matlabs_files(tmp_path, caplog, given, suite):
    (folder := tmp_path / "cec2024").mkdir()
    errors = falling(1000, 3)
    scipy.io.savemat(folder / "#7_F3_Min_EV.mat", {"Min_EV": errors, "FEs": errors + 1, "Run": ["a", "b"]})
    scipy.io.savemat(folder / "b_F3_Min_EV.mat", {"data": errors, "seconds": 2.5}, do_compression=True)
    np.savetxt(folder / "c_F#3_D#30.mat", errors)
    results = study.load(folder, suite=given)
    assert [found.key for found in results] == [(suite, name, 3, 30) for name in ("#7", "b", "c")]
    assert all(np.array_equal(found.curves[1], errors) for found in results)
    assert not caplog.text


def test_matlabs_files_that_cannot_be_read_say_why(tmp_path):
    scipy.io.savemat(path := tmp_path / "a_3_10.mat", {"mean": falling(), "best": falling()})
    with pytest.raises(ValueError, match=r"one matrix.*\['mean', 'best'\]"):
        study.load(path, suite="cec2017")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match=r"a_3_10\.mat is damaged"):
        study.load(path, suite="cec2017")


def test_an_export_for_2026_reads_back(tmp_path):
    results = with_milestones("a", [1, 3], "cec2026", dim=30, runs=2)
    study.export(results, tmp_path, format="competition")
    assert np.loadtxt(tmp_path / "cec2026/a_3_30.txt").shape == (1000, 2)
    assert contents(study.load(tmp_path)) == contents(results)


def test_cec2020s_entrants(tmp_path):
    for name in ("AGSK_2_10.txt", "AGSK_10_5.txt", "IMODE2_15.dat"):
        np.savetxt(tmp_path / name, falling(16, 30))
    budgets = {found.key[1:]: found.budget for found in study.load(tmp_path, suite="cec2020")}
    assert budgets == {("AGSK", 2, 10): 10**6, ("AGSK", 10, 5): 50_000, ("IMODE", 2, 15): 3 * 10**6}


@pytest.mark.parametrize(
    ("suffix", "suite", "cause"),
    [("txt", "cec2021", "unknown suite 'cec2021'"), ("out", None, "unknown format")],
)
def test_one_line_names_what_is_unknown_about_many_files(tmp_path, caplog, suffix, suite, cause):
    for function in range(1, 31):
        (tmp_path / f"a_{function}_10.{suffix}").write_text("1 2\n" * 14)
    with pytest.raises(ValueError, match=f"{cause}.*and 26 more"):
        study.load(tmp_path, suite=suite)
    assert not caplog.records
    write_runs(tmp_path / "b.csv", "b", [1.5])
    assert study.load(tmp_path, suite=suite).algorithms == ["b"]
    assert len(caplog.records) == 1


def test_29_dense_files_have_skipped_f2(tmp_path, caplog):
    for number in range(1, 30):
        (tmp_path / f"a_{number}.txt").write_text(f"{number}\n" * 1000)
    means = {found.key.function: found.final.mean for found in study.load(tmp_path, suite="cec2017")}
    assert means == {1: 1} | {number + 1: number for number in range(2, 30)}
    assert "read as F3 to F30" in caplog.text


@pytest.mark.parametrize(("rows", "last"), [(1000, 28), (14, 29)])
def test_files_that_may_have_skipped_f2_are_not_guessed_at(tmp_path, rows, last):
    for number in range(1, last + 1):
        (tmp_path / f"a_F{number}_D30.txt").write_text(f"{number}\n" * rows)
    with pytest.raises(ValueError, match="may skip the withdrawn F2"):
        study.load(tmp_path, suite="cec2017")
    (tmp_path / "a_F2_D30.txt").unlink()
    assert study.load(tmp_path, suite="cec2017").cell("a", 5).final.mean == 5


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ([13, 14, 16], 50_237 + 79_621),
        ([40_000, 60_000, 200_000], 100_000),
        ([40_000, 60_000, 16], 100_000),
        ([0, 0, 0], 50_237 + 79_621),
        ([200_000] * 3, 50_237 + 79_621),
    ],
)
def test_checkpoints_overrule_a_last_row_that_cannot_be_evaluations(tmp_path, stated, expected, transposed):
    errors = falling(16, 3)
    errors[12:, 0] = errors[13:, 1] = 1e-8
    matrix = np.vstack([errors, stated])
    np.savetxt(tmp_path / "a_1_10.txt", matrix.T if transposed else matrix)
    results = study.load(tmp_path, suite="cec2022")
    assert study.expected_running_time(results, 1e-8)["a"][1] == (expected + 200_000) / 2


def test_errors_that_often_rise_are_no_checkpoints(tmp_path):
    np.savetxt(tmp_path / "a_5_10.txt", np.random.default_rng(0).random((14, 51)))
    with pytest.raises(ValueError, match="often rise"):
        study.load(tmp_path, suite="cec2017")


def test_a_folder_that_mentions_two_suites_names_neither(tmp_path):
    (folder := tmp_path / "cec2017-after-cec2014").mkdir()
    np.savetxt(folder / "a_5_10.txt", falling())
    with pytest.raises(ValueError, match="--suite"):
        study.load(folder)


def test_neither_of_two_files_that_contradict_each_other_is_read(tmp_path, caplog):
    for seed, name in enumerate(["a_5_10.txt", "a_5_10.dat", "a_6_10.txt"]):
        np.savetxt(tmp_path / name, falling(seed=seed))
    assert [found.key.function for found in study.load(tmp_path, suite="cec2017")] == [6]
    assert "neither is read" in caplog.text


@pytest.mark.parametrize("cut", [2, 9])
def test_a_file_that_ends_inside_a_number_is_refused(tmp_path, cut):
    np.savetxt(matrix := tmp_path / "a_5_10.txt", falling(), "%.8e")
    for path in (matrix, write_runs(tmp_path / "b.csv", "b", falling(1), "{:.8e}")):
        whole = path.read_bytes()
        path.write_bytes(whole[:-1])
        assert study.load(path, suite="cec2017")
        path.write_bytes(whole[:-cut])
        with pytest.raises(ValueError, match=f"{path.name} may be cut off"):
            study.load(path, suite="cec2017")


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="larger than 1 GiB"):
        study.load(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("table", "expected", "ignored"),
    [
        ("nfev,error\n10,4\n10,3\n20,2\n20,1", {10: [4, 3], 20: [2, 1]}, None),
        ("Run,NFEV,error\n1,17,4\n2,20,3", {None: [4, 3]}, "NFEV"),
        ("seed,error\n7,4\n8,3", {None: [4, 3]}, "seed"),
        ("nfev,error\n17,3\n20,4", {None: [3, 4]}, "nfev"),
        ("evaluations,nfev,error\n20,17,3\n20,20,4", {20: [3, 4]}, "nfev"),
        ("Mean,Std Dev,runs,Zeit\n2,0.5,9,1", {None: Sample(2.0, 0.5, runs=9, rounding=0.5)}, "Zeit"),
    ],
)
def test_other_column_names_are_understood_or_named(tmp_path, caplog, table, expected, ignored):
    found = contents(load_columns(tmp_path, table))
    assert {at: sample for (_, at), sample in found.items()} == expected
    assert (f"ignored: {ignored!r}" in caplog.text) if ignored else not caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("nfev,error\n1700,0\n2000,0", "or what several runs spent"),
        ("run,checkpoint,error\n1,1,4\n1,2,0", "checkpoints' numbers"),
        ("popsize,error\n10,4\n10,3\n50,2\n50,1", "differ in 'popsize'"),
        ("Generation,error\n1,4\n2,3", "differ in 'Generation'"),
    ],
)
def test_columns_that_would_give_false_runs_or_counts_are_refused(tmp_path, table, message):
    with pytest.raises(ValueError, match=message):
        load_columns(tmp_path, table)
