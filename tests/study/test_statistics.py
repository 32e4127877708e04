import math

import numpy as np
import pytest
import scipy.stats
from made_up import cell, from_means

from jaxshade import study
from jaxshade.study.published.figures import printed_ranks
from jaxshade.study.results import Sample
from jaxshade.study.statistics import significance
from jaxshade.study.statistics.ranking import shaffer


def test_five_statistics():
    sample = Sample.of([1e-9, 4, 2, 6], cutoff=1e-8)
    assert (sample.best, sample.worst, sample.median, sample.mean, sample.runs) == (0, 6, 3, 3, 4)
    assert sample.std == pytest.approx(math.sqrt(20 / 3))


def test_cutoff_hides_rounding_but_no_real_negative_error():
    assert Sample.of([-1e-12, -0.5], cutoff=1e-8).errors.tolist() == [0, -0.5]


def test_a_run_without_a_value_is_the_worst():
    sample = Sample.of([np.nan, 1, 2])
    assert (sample.best, sample.median, sample.worst, sample.std) == (1, 2, np.inf, None)


def test_rank_sum_of_separate_samples_is_the_chance_of_that_order():
    outcome = significance.rank_sum([1, 2, 3, 4], [5, 6, 7, 8])
    assert outcome.p == pytest.approx(2 / math.comb(8, 4))
    assert outcome.sign() == "+"


def test_the_sign_follows_the_ranks_and_not_an_outlier():
    assert significance.rank_sum([0] * 19 + [1e9], [1] * 20).sign() == "+"


def test_signed_rank_uses_the_pairs():
    first = np.arange(8) * 100.0
    second = first - np.arange(1, 9)
    assert significance.signed_rank(first, second) == (pytest.approx(2 / 2**8), False)
    assert significance.rank_sum(first, second).sign() == "≈"


@pytest.mark.parametrize("test", [significance.rank_sum, significance.signed_rank])
@pytest.mark.parametrize(("a", "b"), [(0.0, 0.0), (300.0, 300 + 1e-12), (np.inf, np.inf)])
def test_ties_are_ordinary_input(test, a, b):
    assert test([a] * 20, [b] * 20).p == 1


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
def test_welch_from_statistics_equals_welch_from_runs(scale):
    a, b = np.array([1.0, 2, 4, 8]), np.array([5.0, 9, 9, 11, 12])
    expected = scipy.stats.ttest_ind(a, b, equal_var=False).pvalue
    assert significance.welch(Sample.of(a * scale), Sample.of(b * scale)).p == pytest.approx(expected)


def test_holm():
    assert significance.holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


def test_shaffer_multiplies_by_the_hypotheses_that_can_be_true_together():
    ranks = np.array([1.0, 1.5, 2.5, 5.0])
    pairs = [(0, 3), (1, 3), (2, 3), (0, 2), (1, 2), (0, 1)]
    plain = [2 * scipy.stats.norm.sf((ranks[j] - ranks[i]) / math.sqrt(20 / 180)) for i, j in pairs]
    adjusted = shaffer(ranks, problems=30)
    assert [adjusted[pair] / p for pair, p in zip(pairs, plain, strict=True)] == pytest.approx(
        [6, 3, 3, 3, 2, 1]
    )


@pytest.mark.parametrize(
    ("suite", "problems", "table", "contradictory"),
    [("cec2017", 30, 8, 6), ("cec2014", 30, 9, 3), ("cec2011", 22, 10, 12)],
)
def test_shaffer_gives_the_inertia_papers_tables(shared, suite, problems, table, contradictory):
    """The text of the paper has marks in the wrong column, which shows where a pair's two cells disagree."""
    lines = next((shared / "papers").glob("004*")).read_text("utf-8").split("\n")
    start = lines.index(f"**Table {table}**") + 5
    rows = [(line.split("\t")[1:] + [""] * 20)[:20] for line in lines[start : start + 20]]
    printed = np.char.strip(rows) == "1"
    ours = shaffer(list(printed_ranks(suite).values()), problems) < 0.05
    consistent = printed == printed.T
    assert (~consistent).sum() == 2 * contradictory
    assert np.array_equal(ours[consistent], printed[consistent])


def test_compare_counts_and_uses_what_each_cell_has():
    low, high = np.arange(10.0), np.arange(10.0) + 20
    rivals = {1: high, 3: low, 4: low - 20, 5: Sample(30.0, std=1.0, runs=51), 6: Sample(30.0)}
    results = study.Results(
        [*(cell("a", f, low) for f in (1, 3, 4, 5, 6, 7)), *(cell("b", f, e) for f, e in rivals.items())]
    )
    comparison = study.compare(results, "a", "b")
    assert comparison.signs == {1: "+", 3: "≈", 4: "−", 5: "+"}
    assert comparison.counts == (2, 1, 1)
    with pytest.raises(ValueError, match="only of a, b"):
        study.compare(results, "a", "c")


def test_friedman_with_one_order_on_every_function():
    ranking = study.friedman(from_means({"c": [3] * 10, "a": [1] * 10, "b": [2] * 10}))
    assert ranking.algorithms == ["a", "b", "c"]
    assert ranking.mean_ranks.tolist() == [1, 2, 3]
    assert ranking.p == pytest.approx(math.exp(-20 / 2))
    assert ranking.holm[2] == pytest.approx(2 * 2 * scipy.stats.norm.sf(2 / math.sqrt(12 / 60)))
    assert ranking.groups() == []


def test_groups_overlap_where_only_the_ends_differ():
    assert study.friedman(from_means({"a": [1] * 5, "b": [2] * 5, "c": [3] * 5})).groups() == [(0, 1), (1, 2)]


@pytest.mark.parametrize("names", ["ab", "abc"])
def test_friedman_on_all_zero_columns(names):
    ranking = study.friedman(from_means({name: [0] * 4 for name in names}))
    assert (ranking.p, ranking.groups()) == (1, [(0, len(names) - 1)])


def test_ranks_use_the_common_functions_and_drop_a_stranger():
    cells = [*from_means({"a": [1, 1, 9], "b": [2, 2]}), cell("c", 20, [0.0])]
    ranking = study.friedman(study.Results(cells))
    assert (ranking.algorithms, ranking.problems) == (["a", "b"], 2)


def test_cec2017_score_of_a_worked_case():
    at_10 = from_means({"a": [10, 1e9, 0], "b": [20, 0, 0]}, functions=(1, 2, 3))
    at_30 = from_means({"a": [5, 0, 10], "b": [10, 0, 20]}, dim=30, functions=(1, 2, 3))
    score = study.cec2017_score(study.Results([*at_10, *at_30]))
    # SE is 1 + 3 and 2 + 6. SR is 0.25 + 0.4 and 0.35 + 0.8.
    assert score.parts["errors"] == pytest.approx({"a": 50, "b": 25})
    assert score.total == pytest.approx({"a": 100, "b": 25 + 50 * 0.65 / 1.15})


def test_cec2017_score_when_every_error_is_zero():
    assert study.cec2017_score(from_means({"a": [0], "b": [0]})).total == {"a": 100, "b": 100}


def test_cec2017_score_equals_the_organizers(shared):
    # LSHADE-RSP entered the competition of the next year.
    entries = [
        path for path in (shared / "reference/competition").glob("*cec2017*") if "RSP" not in path.name
    ]
    errors = study.cec2017_score(study.load(*entries)).parts["errors"]
    organizers = {"EBOwithCMAR": 50.0, "jSO": 49.689, "LSHADE-cnEpSin": 46.816, "LSHADE-SPACMA": 46.438}
    assert {name: round(errors[name], 3) for name in organizers} == organizers


def test_formula_one_by_class_with_a_tie():
    results = from_means({"a": [0, 3], "b": [0, 2], "c": [1, 1]}, 1000, "cec2013lsgo", functions=(1, 15))
    score = study.formula_one_score(results)
    assert score.parts["separable"] == {"a": 21.5, "b": 21.5, "c": 15}
    assert list(score.total.items()) == [("c", 40), ("b", 39.5), ("a", 36.5)]


def test_formula_one_gives_nothing_beyond_the_tenth():
    score = study.formula_one_score(from_means({f"n{place}": [place] for place in range(12)}))
    assert list(score.total.values()) == [25, 18, 15, 12, 10, 8, 6, 4, 2, 1, 0, 0]
