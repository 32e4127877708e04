"""Fixed targets, and the U-score."""

import itertools

import numpy as np
import pytest
from made_up import BOX, cell, with_milestones

import jaxshade as js
from jaxshade import study
from jaxshade.study.results import Cell, Key, samples_at
from jaxshade.study.statistics.targets import Field

# Three runs: one solved after 150 evaluations, one that reaches 1 at the end, and one without a result.
ERRORS = [[50, 500, np.inf], [0.5, 5, np.inf], [0, 1, np.inf]]


def runs(algorithm, function, errors, suite="cec2017", at=(10, 100, 1000), nfev=None):
    return Cell(
        Key(suite, algorithm, function, 10), samples_at(at, np.array(errors, float), suite), nfev=nfev
    )


@pytest.mark.parametrize(
    ("target", "expected"),
    [(100, (10 + 100 + 1000) / 2), (1, (100 + 2000) / 2), (0, 150 + 2000), (-1, np.inf)],
)
def test_the_expected_running_time_counts_what_failed_runs_spent(target, expected):
    results = study.Results([runs("a", 1, ERRORS, nfev=np.array([150, 1000, 1000]))])
    assert study.expected_running_time(results, target) == {"a": {1: expected}}


def test_a_studys_running_times_are_within_5_percent_of_the_exact_count():
    values = []

    def logged(x):
        values.append(x @ x)
        return values[-1]

    results = study.run(
        "jso", study.Problem("f", js.host(logged), BOX, optimum_value=0), runs=1, max_evals=900
    )
    best = np.minimum.accumulate(values)
    assert len(results.cell("jso", "f").samples) == 14
    for target in np.unique(best):
        exact = 1 + np.argmax(best <= target)
        assert exact <= study.expected_running_time(results, target)["jso"]["f"] <= 1.05 * exact


def test_a_running_time_that_is_known_coarsely_is_marked_and_does_not_lose_for_that(tmp_path):
    def solved_between(name, *at):
        return runs(name, 1, [[500], [0], [0]], at=(*at, 1000))

    cells = solved_between("fine", 60, 62), solved_between("coarse", 10, 100), solved_between("slow", 70, 72)
    study.report(study.Results(cells), out=tmp_path)
    row = "| F1 | **62 (1/1)** | **≤100 (1/1)** | 72 (1/1) |"
    assert row in (tmp_path / "tables.md").read_text("utf-8")
    assert r"$\le$100" in (tmp_path / "tables/cec2017-d10-ert-1e0.tex").read_text()


def test_the_share_of_targets_over_all_functions_and_by_class():
    results = study.Results([runs("a", 1, ERRORS), runs("a", 5, np.full((3, 1), 7)), runs("a", 2, ERRORS)])
    figure = study.plot_targets(results, [10, 1])
    assert [axes.get_title() for axes in figure.axes] == [
        "all: 2 functions",
        "unimodal: 1 function",
        "multimodal: 1 function",
    ]
    unimodal, multimodal = np.array([0, 3, 4]) / 6, np.full(3, 0.5)
    for axes, shares in zip(figure.axes, ((unimodal + multimodal) / 2, unimodal, multimodal), strict=True):
        assert axes.get_xscale() == "log"
        assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([[10, 100, 1000], shares]))


@pytest.mark.parametrize(
    ("suite", "scale"),
    [("cec2015", "linear"), ("cec2017", "linear"), ("cec2020", "log"), ("cec2022", "log"), ("bbob", "log")],
)
def test_convergence_has_a_logarithmic_axis_where_the_milestones_are_spaced_so(suite, scale):
    assert study.plot_convergence(with_milestones("a", [1], suite)).axes[0].get_xscale() == scale


def test_on_bbob_a_run_that_ends_early_is_restarted_as_in_coco():
    """One run hits at 100, and one gives up at 10. So k failures and a hit, of chance 2^-(k+1), take 100 + 10k."""
    errors = [[500, 500], [0, 500], [0, 500]]
    results = study.Results([runs("a", 1, errors, "bbob", nfev=np.array([100, 10]))])
    counts, shares = study.plot_targets(results).axes[0].lines[0].get_xydata().T
    expected = np.where(counts < 100, 0, 1 - 0.5 ** (1 + (counts - 100) // 10))
    # The restarts are drawn, 50 times. Three standard errors are 0.11.
    assert shares == pytest.approx(expected, abs=0.11)
    assert shares[-1] == 1


def test_default_targets_are_cocos_unless_those_are_out_of_reach():
    def field(errors, suite="cec2017"):
        return Field.of(study.Results([runs("a", 1, errors, suite)]).block())

    assert field(ERRORS).targets == pytest.approx(np.logspace(2, -8, 51))
    assert field(np.full((3, 1), 3e3)).targets[0] == pytest.approx(1e4)
    assert field(np.full((3, 1), 3e3), "bbob").targets[0] == pytest.approx(100)
    assert field(np.subtract(ERRORS, 20), "mine").floors == {1: -20}


def test_the_u_score_is_a_count_over_all_pairs_of_runs():
    rng = np.random.default_rng(0)
    errors = np.minimum.accumulate(
        rng.integers(0, 9, (2, 3, 4, 5)), axis=2
    )  # function, algorithm, milestone, run
    cells = [
        runs(name, 3 + f, errors[f, a], at=(1, 2, 3, 4)) for f in range(2) for a, name in enumerate("abc")
    ]
    points = np.zeros((2, 3, 2))
    everyone = list(itertools.product(range(3), range(5)))
    for f, ((a, i), (b, j)) in itertools.product(range(2), itertools.permutations(everyone, 2)):
        ours, theirs = errors[f, a, :, i], errors[f, b, :, j]
        times = [np.argmax(run <= max(ours[-1], theirs[-1])) for run in (ours, theirs)]
        points[f, a] += (1 + np.sign([theirs[-1] - ours[-1], times[1] - times[0]])) / 2
    score = study.u_score(study.Results(cells))
    for place, name in enumerate("abc"):
        assert [score.parts[part][name] for part in ("accuracy", "speed")] == points[:, place].sum(
            axis=0
        ).tolist()
        assert score.total[name] == points[:, place].sum()
    assert list(score.total.values()) == sorted(score.total.values(), reverse=True)
    ranks = np.argsort(np.argsort(-points.sum(axis=2))) + 1
    assert score.rank_sums == dict(zip("abc", ranks.sum(axis=0), strict=True))


def test_more_runs_earn_no_more_points():
    score = study.u_score(study.Results([runs("a", 1, ERRORS), runs("b", 1, np.tile(ERRORS, 2))]))
    assert score.total == {"a": 15, "b": 15}


def test_clear_errors():
    for needs_curves in (study.u_score, study.plot_targets):
        with pytest.raises(ValueError, match="final errors only"):
            needs_curves(study.Results([cell("a", 1, [1.0])]))
    with pytest.raises(ValueError, match="one budget"):
        study.u_score(study.Results([runs("a", 1, ERRORS), runs("b", 1, ERRORS, at=(10, 100, 500))]))
    with pytest.raises(ValueError, match="finite errors"):
        study.plot_targets(with_milestones("a", [1]), [])
