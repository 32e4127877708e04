import csv
import dataclasses
import re

import numpy as np
import pytest
from made_up import cell

from jaxshade import lshade, study
from jaxshade.study import identity
from jaxshade.study.published import effects
from jaxshade.study.published.experiment import Experiment
from jaxshade.study.published.figures import printed_counts, printed_errors, printed_results
from jaxshade.study.published.papers import PAPERS, THRESHOLD_SETTINGS
from jaxshade.study.reporting.reproduction import Reproduction
from jaxshade.study.reporting.tables import formula_one_tables
from jaxshade.study.results import STATISTICS, Cell, Sample
from jaxshade.study.running.grid import AlgorithmSpec

SPREAD = np.linspace(-1, 1, 51) / np.linspace(-1, 1, 51).std(ddof=1)


def like_the_paper(paper, name, setting, dim=10, label="ours", shifts=None):
    """A study's cells with the printed means and deviations, each mean moved by `shifts[function]`."""
    entrant = AlgorithmSpec.of(setting)
    record = {"algorithm_name": entrant.name, "algorithm_settings": entrant.settings, "optimum_value": 0}
    cells = []
    for printed in printed_results(PAPERS[paper]).select(algorithm=name, dim=dim):
        shift = (shifts or {}).get(printed.key.function, 0)
        samples = {at: Sample.of(s.mean + shift + (s.std or 0) * SPREAD) for at, s in printed.samples.items()}
        cells.append(Cell(printed.key._replace(algorithm=label), samples, "made up", record))
    return study.Results(cells)


@pytest.mark.parametrize(
    ("shifts", "outcome", "differences"),
    [
        ({}, "reproduced", ""),
        ({5: 3, 2: 100}, "reproduced", "F5 (higher)"),
        ({5: 3, 7: -3}, "not reproduced", "F5 (higher), F7 (lower)"),
        # Significant, but within 1% or below the cut-off.
        ({22: 0.9, 1: 9e-9, 3: 9e-9}, "reproduced", ""),
        ({22: 1.1, 1: 2e-8}, "not reproduced", "F1 (higher), F22 (higher)"),
        # At p = 0.02 alone, which Holm's correction does not accept.
        ({5: 0.36, 8: 0.35}, "reproduced", ""),
    ],
)
def test_verdict_against_a_printed_table(shifts, outcome, differences):
    (verdict,) = study.check(like_the_paper("jso", "jSO", "jso", shifts=shifts))
    assert (verdict.outcome, verdict.differences, len(verdict.judged)) == (outcome, differences, 29)


def test_part_of_a_table_is_not_called_reproduced():
    (verdict,) = study.check(like_the_paper("jso", "jSO", "jso").select(function=range(1, 11)))
    assert (verdict.outcome, verdict.reproduced) == ("incomplete", False)


@pytest.mark.parametrize(
    ("setting", "tables"),
    [
        ("L-SHADE:version=1.0.0", 1),
        (lshade(version="1.0.0"), 1),
        ("lshade", 0),
        ("lshade:version=1.0.0:memory_size=7", 0),
    ],
)
def test_a_table_is_matched_by_settings_and_not_by_label(setting, tables):
    assert len(study.check(like_the_paper("jso", "L-SHADE", setting, label="jso"))) == tables


def test_another_budget_has_no_table():
    longer = (
        dataclasses.replace(c, samples={**c.samples, 200_000: c.final})
        for c in like_the_paper("jso", "jSO", "jso")
    )
    assert study.check(study.Results(longer)) == []


def test_raw_runs_replace_the_table_and_tie_at_four_digits():
    ours = like_the_paper("jso", "jSO", "jso").cell("ours", 5)
    ours = dataclasses.replace(ours, samples={100_000: Sample.of([100.001] * 50 + [200])})
    (verdict,) = study.check(
        study.Results([ours, cell("jSO", 5, [100.002] * 51), cell("DES", 5, [1.0] * 51)])
    )
    assert verdict.reference == "runs of jSO in made up"
    assert verdict.findings[0].p > 0.3


@pytest.mark.parametrize(("printed", "differs"), [("2", False), ("2.0", True)])
def test_printed_rounding_and_our_deviation_standing_in(tmp_path, printed, differs):
    (tmp_path / "a.csv").write_text(f"suite,algorithm,function,dim,mean\ncec2017,jade,5,10,{printed}\n")
    ours = like_the_paper("jso", "jSO", "jade").cell("ours", 5)
    ours = dataclasses.replace(ours, samples={100_000: Sample.of(2.3 + 0.1 * SPREAD)})
    (verdict,) = study.check(study.load(study.Results([ours]), tmp_path))
    assert verdict.findings[0].differs == differs


def test_the_criterion_tells_the_authors_jso_from_their_lshade(shared):
    jso = study.load(shared / "reference/competition/cec2017_jSO.csv")
    assert [verdict.differences for verdict in study.check(jso)] == [""] * 4
    posing = study.check(study.Results(c.labelled("lshade:version=1.0.0") for c in jso))
    assert [verdict.outcome for verdict in posing] == ["not reproduced"] * 4


def test_shipped_figures_equal_the_reference(shared):
    names = {"000": "ilshade", "001": "lshade44", "002": "jso", "003": "shade-ils", "004": "pwi"}
    with (shared / "reference/published/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sum(len(entry.cell.samples) for entry in printed_errors()) == len(rows)
    shipped = {number: printed_results(PAPERS[name]) for number, name in names.items()}
    for row in rows:
        dim = None if row["suite"] in ("cec2011", "cec2013lsgo") else int(row["dim"])
        suite = row["suite"].replace("cec2015", "cec2015release1")
        found = shipped[row["paper"][:3]].cell(row["algorithm"], int(row["function"]), dim, suite=suite)
        for name in STATISTICS:
            value = getattr(found.samples[int(row["evaluations"])], name)
            assert value == (pytest.approx(float(row[name]), abs=1e-8) if row[name] else None)


def test_every_printed_name_has_its_own_valid_setting():
    for paper in PAPERS.values():
        settings = {**paper.settings, **(THRESHOLD_SETTINGS if paper.name == "pwi" else {})}
        assert len({identity.of_name(setting) for setting in settings.values()} - {None}) == len(settings)
        assert {name for key in printed_counts(paper) for name in key[:2]} <= set(settings)
    assert all(identity.of_name(setting) for entry in printed_errors() for setting in entry.settings)


def test_lshade44_is_judged_at_each_rows_size():
    def sized(f, setting):
        setting = setting.replace("lshade44", "lshade44:randrl_sign=fixed")
        return like_the_paper("lshade44", "LSHADE44", setting, label=setting).cell(setting, f)

    cells = [sized(f, f"lshade44:cec2015_function={f}") for f in range(3, 16)]
    cells += [sized(1, "lshade44"), sized(2, "lshade44:population_size=180")]
    (verdict,) = study.check(study.Results(c.labelled("LSHADE44") for c in cells))
    assert (verdict.agreement, verdict.conclusion, verdict.control) == ("15 of 15", "reproduced", "none")
    assert study.check(study.Results([sized(3, "lshade44")])) == []


@pytest.mark.parametrize("rule", ["", ":keeps_mean=false"])
def test_sade_is_judged_whether_or_not_it_keeps_its_mean(rule):
    setting = f"shade-ils:version=authors:explorer=sade{rule}"
    (verdict,) = study.check(like_the_paper("shade-ils", "SHADE-ILS (SaDE)", setting, dim=None))
    assert verdict.agreement == "15 of 15"


def test_the_default_lshade44_on_the_final_cec2015_is_judged_where_the_releases_agree():
    def on_the_final(f):
        cell = like_the_paper("lshade44", "LSHADE44", f"lshade44:cec2015_function={f}").cell("ours", f)
        return dataclasses.replace(cell, key=cell.key._replace(suite="cec2015"))

    results = study.Results(map(on_the_final, range(1, 16)))
    (verdict,) = study.check(results)
    assert [finding.function for finding in verdict.judged] == [*range(1, 9)]
    assert verdict.outcome == "incomplete"


def test_reproducing_lshade44_takes_the_first_release_by_either_name(shared):
    for name in ("cec2015", "CEC2015-release1"):
        experiment = Experiment(
            "lshade44", suites=[name], functions=[12], dims=[10], data_dir=shared / "data"
        )
        assert "Problems: cec2015release1, D=10" in experiment.estimate()


def test_the_function_whose_matrix_was_cut_off_is_not_judged():
    for dim, expected in ((50, ("29 of 30", "reproduced")), (100, ("29 of 29", "reproduced"))):
        (verdict,) = study.check(like_the_paper("ilshade", "iL-SHADE", "ilshade", dim, shifts={14: 1}))
        assert (verdict.agreement, verdict.outcome) == expected


def with_spread(results, share):
    """Where a paper prints no deviation, one of this share of the mean."""
    return study.Results(
        dataclasses.replace(
            c, samples={at: Sample.of(s.mean * (1 + share * SPREAD)) for at, s in c.samples.items()}
        )
        for c in results
    )


@pytest.mark.parametrize(("share", "conclusion"), [(0.01, "reproduced"), (20, "consistent with")])
def test_runs_that_pass_a_wrong_table_too_are_only_consistent_with_their_own(share, conclusion):
    ours = like_the_paper("pwi", "L-SHADE-50", "lshade50", dim=50).select(suite="cec2014")
    (verdict,) = study.check(with_spread(ours, share))
    assert (verdict.conclusion, verdict.reproduced) == (conclusion, True)
    assert (len(verdict.nearest_wrong.differing) > 1) == (conclusion == "reproduced")
    assert "L-SHADE-50 (2018)" not in verdict.control and verdict.control in str(verdict)


@pytest.mark.parametrize(("names", "correlation"), [(("", "-PWI"), 1), (("-PWI", ""), -1)])
def test_the_effect_of_inertia_follows_the_printed_one_unless_the_columns_are_swapped(names, correlation):
    cells = []
    for printed, label in zip(names, ("", "-PWI"), strict=True):
        cells += like_the_paper("pwi", f"L-SHADE{printed}", "lshade", dim=50, label=f"L-SHADE{label}")
    (agreement,) = effects.of_inertia(with_spread(study.Results(cells).select(suite="cec2017"), 0.1))
    assert agreement.correlation == pytest.approx(correlation)
    assert (agreement.p < 0.01) == (correlation > 0) and 20 < agreement.functions < 30


@pytest.mark.parametrize(
    ("shift", "counts", "claim"), [(-1e4, (30, 0, 0), "held"), (1e9, (0, 0, 30), "did not hold")]
)
def test_claim_follows_our_counts(shift, counts, claim):
    jso = like_the_paper("jso", "jSO", "jso", label="jSO", shifts=dict.fromkeys(range(1, 31), shift * 1e3))
    baseline = like_the_paper("jso", "L-SHADE", "lshade:version=1.0.0", label="L-SHADE")
    reproduction = Reproduction(PAPERS["jso"], study.Results([*jso, *baseline]))
    (comparison,) = reproduction.comparisons
    assert (comparison.ours, comparison.printed) == (counts, (8, 17, 5))
    assert reproduction.conclusion.startswith(f"jSO beats L-SHADE: {claim} (")
    assert reproduction.conclusion.endswith("jSO beats iL-SHADE: not tested.")
    rival = like_the_paper("jso", "L-SHADE", "ilshade", label="iL-SHADE")
    reproduction = Reproduction(PAPERS["jso"], study.Results([*jso, *rival]))
    assert f"jSO beats L-SHADE: not tested. jSO beats iL-SHADE: {claim} (" in reproduction.conclusion


def test_shade_ils_meets_mos_at_each_milestone():
    ours = like_the_paper("shade-ils", "SHADE-ILS", "shade-ils:version=authors", dim=None, label="SHADE-ILS")
    reproduction = Reproduction(PAPERS["shade-ils"], ours)
    assert [comparison.ours for comparison in reproduction.comparisons] == [(6, 0, 9), (10, 0, 5), (10, 0, 5)]
    assert [verdict.outcome for verdict in reproduction.verdicts] == ["reproduced"] * 3
    assert [row[-1].value for row in reproduction.overview()[2].rows] == [10 * 25 + 5 * 18, 5 * 25 + 10 * 18]


def test_a_short_run_is_not_ranked_against_the_whole_budget_of_mos():
    whole = like_the_paper("shade-ils", "SHADE-ILS", "shade-ils:version=authors", dim=None, label="SHADE-ILS")
    short = study.Results(dataclasses.replace(c, samples={5000: c.final}) for c in whole)
    reproduction = Reproduction(PAPERS["shade-ils"], short)
    assert reproduction.overview() == []
    assert "the budget is not the paper's" in reproduction.conclusion
    (score,) = formula_one_tables(study.Results([*whole, *(c.labelled("short") for c in short)]).block())
    assert "5,000 to 3,000,000" in score.notes[-1]


def test_thresholds_apply_to_the_chosen_algorithms():
    experiment = Experiment(
        "pwi", algorithms=["L-SHADE", "L-SHADE-PWI"], suites=["cec2011"], functions=[1], thresholds=True
    )
    assert "\n10 cells" in experiment.estimate() and "L-SHADE-PWI (threshold 2.5%)" in experiment.estimate()


def test_the_estimate_counts_the_cut_down_experiment():
    experiment = Experiment(
        "PWI", suites=["cec2017", "cec2011"], functions=[12], dims=[50], runs=5, thresholds=True
    )
    assert (
        f"80 cells of 5 runs, of which 0 are done. To do: at most {40 * 5 * 650_000:,}"
        in experiment.estimate()
    )


def minutes_for_f5(paper, algorithm, **cut):
    estimate = Experiment(paper, algorithms=[algorithm], functions=[5], **cut).estimate()
    return int(re.search(r"roughly (\d+) minutes on one CPU core", estimate)[1])


def test_the_estimated_time_grows_with_the_cost_of_an_evaluation():
    small, large = (minutes_for_f5("jso", "jSO", dims=[dim], max_evals=10_000_000) for dim in (10, 100))
    assert large > 5 * small


def test_the_estimated_time_allows_for_the_dearer_real_world_problems():
    pytest.importorskip("minionpy")
    # F5 has 30 variables in the first and 50 in the second.
    real, synthetic = (
        minutes_for_f5("pwi", "L-SHADE", suites=[suite], max_evals=10**6) for suite in ("cec2011", "cec2017")
    )
    assert real > 2 * synthetic


@pytest.mark.parametrize(
    ("paper", "options", "message"),
    [
        ("cma", {}, "The papers are"),
        ("pwi", {"dims": [30]}, "no dimension 30"),
        ("jso", {"functions": [31]}, "no function 31"),
        ("jso", {"algorithms": ["jade"]}, "It has jSO"),
        ("jso", {"thresholds": True}, "Only the paper 'pwi'"),
    ],
)
def test_an_experiment_that_the_paper_lacks(paper, options, message):
    with pytest.raises(ValueError, match=message):
        Experiment(paper, **options)


def runs_as_csv(path, name, errors, functions=(5, 7)):
    rows = (f"cec2017,{name},{function},10,{error}\n" for function in functions for error in errors)
    path.write_text("suite,algorithm,function,dim,error\n" + "".join(rows))
    return path


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("name", "paper_name"), [("jso", "jSO"), ("jade", "L-SHADE")])
def test_raw_runs_under_the_studys_own_label_are_a_reference(tmp_path, name, paper_name, order):
    ours = like_the_paper("jso", paper_name, name, label=name).select(function=[5, 7])
    loaded = study.load(*[ours, runs_as_csv(tmp_path / "a.csv", name, 500 + SPREAD)][::order])
    # A report loads its results once more.
    for results in (loaded, study.load(loaded)):
        (verdict,) = study.check(results)
        assert (verdict.reference, verdict.outcome) == (f"runs of {name} in a.csv", "not reproduced")


def test_a_reference_with_a_file_for_each_function_is_one_table(tmp_path):
    ours = like_the_paper("jso", "jSO", "jso").select(function=[5, 7])
    for function in (5, 7):
        runs_as_csv(tmp_path / f"f{function}.csv", "jSO", 500 + SPREAD, [function])
    (verdict,) = study.check(study.load(ours, tmp_path))
    assert (verdict.reference, verdict.outcome) == ("runs of jSO in f5.csv and 1 more", "not reproduced")


def test_a_readme_that_names_the_columns_is_no_table(tmp_path, caplog):
    runs_as_csv(tmp_path / "a.csv", "jSO", SPREAD + 9)
    (tmp_path / "README.md").write_text("The columns are suite, algorithm, function, dim and error.\n")
    assert len(study.load(tmp_path)) == 2
    assert not caplog.records


def test_two_files_of_one_algorithm_are_both_judged(tmp_path):
    for name, mean in (("a.csv", 500), ("b.csv", 600)):
        runs_as_csv(tmp_path / name, "jso", mean + SPREAD)
    results = study.load(tmp_path)
    assert [verdict.algorithm for verdict in study.check(results)] == ["jso", "jso (b.csv)"]
    assert study.check(study.Results(c.labelled("other") for c in results)) == []


@pytest.mark.parametrize("order", [1, -1])
def test_a_study_is_not_reproduced_by_its_own_export(tmp_path, order):
    ours = like_the_paper("jso", "jSO", "jso", label="jso", shifts={5: 3, 7: 3})
    study.export(ours, tmp_path / "errors.csv")
    (verdict,) = study.check(study.load(*[ours, tmp_path / "errors.csv"][::order]))
    assert (verdict.reference[:5], verdict.outcome) == ("Brest", "not reproduced")
