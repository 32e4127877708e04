"""Released programs keep working, and stored data keeps opening."""

import hashlib
import json
import shutil

import calls
import chex
import defaults
import numpy as np
import pytest
import surface
from helpers import slowly

from jaxshade import study, suites
from jaxshade.storage import checkpoint
from jaxshade.storage.identity import version1
from jaxshade.study.running import driver

# Under another JAX or Python, a stored file says that the bits may differ.
pytestmark = pytest.mark.filterwarnings("ignore:.*(was made with|another Python)")

STUDY_VERSIONS = sorted(folder.name.removeprefix("study-") for folder in calls.HERE.glob("study-?"))
SAMPLES = sorted(calls.HERE.glob("checkpoints-*/*.npz"))
QUICK = [path for path in SAMPLES if path.stem in ("jso", "constraints", "population", "within-a-generation")]
# An eigenvector's sign is LAPACK's choice, and rounding decides when a descent ends.
ON_ANOTHER_PATH = {"cnepsin", "spacma", "auto", "auto-constrained"}


def test_every_released_name_argument_and_flag_is_still_offered():
    assert sorted(set(surface.RECORD.read_text().splitlines()) - set(surface.offered())) == []


def test_the_first_and_the_present_format_have_a_sample_of_every_kind():
    first, present = (
        {path.stem for path in SAMPLES if path.parent.name[-1] == str(n)} for n in (1, checkpoint.VERSION)
    )
    assert (
        present
        == set(calls.CHECKPOINTS)
        == first | {"chain", "restart", "auto", "auto-constrained", "arrde", "noisy"}
    )


@pytest.mark.parametrize(
    "sample",
    [*QUICK, *slowly(*sorted({*SAMPLES} - {*QUICK}))],
    ids=lambda path: f"{path.parent.name[-1]}-{path.stem}",
)
def test_a_stored_checkpoint_goes_on_from_where_it_was(sample, tmp_path):
    name, path, fractions = sample.stem, shutil.copy(sample, tmp_path), []
    stored = dict(np.load(path))
    spent = [spent for _, spent in json.loads(str(stored["header"]))["chunks"].values()]
    result = calls.solve(name, checkpoint=path, progress=fractions.append)

    assert fractions[0] == sum(spent) / (400 * len(spent)) > 0.2
    assert np.all(result.nfev > min(spent)) or name == "finished"
    record = "0/record" if sample.parent.name[-1] < "4" else "record"
    assert np.ravel(result.history.fun)[0] == stored[f"{record}/history"].flat[0]
    assert np.ravel(result.fun)[0] <= stored[f"{record}/best/fitness/value"].flat[0]
    if name not in ON_ANOTHER_PATH:
        whole = calls.solve(
            name, plan=result.plan, equality_tol=1e-4 if sample.parent.name[-1] < "4" else None
        )
        np.testing.assert_allclose(result.history.fun, whole.history.fun, rtol=1e-5)
        np.testing.assert_array_equal(result.nit, whole.nit)
        if whole.population is not None:
            np.testing.assert_allclose(result.population, whole.population, atol=1e-4)
    # What this release has saved over it opens too.
    chex.assert_trees_all_equal(calls.solve(name, checkpoint=path).x, result.x)


@pytest.mark.parametrize("version", "134")
def test_the_budget_of_a_stored_checkpoint_can_grow(version, tmp_path):
    sample = calls.HERE / f"checkpoints-{version}" / "within-a-generation.npz"
    result, grown = (
        calls.solve(sample.stem, checkpoint=shutil.copy(sample, tmp_path), max_evals=budget)
        for budget in (400, 800)
    )
    assert grown.nfev == 800 and grown.history.fun[0] == result.history.fun[0]


@pytest.mark.parametrize("release", ["0.2.0", *slowly("0.1.0")])
@pytest.mark.parametrize("name", defaults.CALLS)
@pytest.mark.slow
def test_a_checkpoint_keeps_the_defaults_that_it_was_made_with(release, name, tmp_path, float32_only):
    path = shutil.copy(calls.HERE / f"defaults-{release}" / f"{name}.npz", tmp_path)
    stored = np.load(path)["0/record/history"][0, 0]
    result, again = (defaults.solve(name, checkpoint=path) for _ in range(2))
    assert (
        result.x.dtype == np.float32 and np.ravel(result.history.fun)[0] == stored and np.all(result.success)
    )
    chex.assert_trees_all_equal(again.x, result.x)
    if "equality" in name:
        assert result.x.sum() == pytest.approx(2 + 1e-4, abs=5e-5)


@pytest.mark.parametrize("release", ["0.2.0", *slowly("0.1.0")])
@pytest.mark.slow
def test_a_study_keeps_the_defaults_that_it_was_made_with(release, tmp_path, float32_only):
    folder = shutil.copytree(calls.HERE / f"defaults-{release}" / "study", tmp_path / "study")
    before = study.load(folder).cell("jso", "equality").final.errors.tolist()
    for algorithms in (("jso", "lshade"), ("jso", "lshade", "de")):
        results = defaults.run_study(folder, algorithms)
    assert {cell.record["dtype"] for cell in results} == {"float32"} and len(results) == 6
    assert results.cell("jso", "equality").final.errors.tolist() == before
    assert results.cell("lshade", "equality").x[0].sum() == pytest.approx(2 + 1e-4, abs=5e-5)


@pytest.mark.parametrize("version", STUDY_VERSIONS)
def test_a_stored_study_runs_only_what_it_lacks(version, tmp_path, monkeypatch):
    folder, executed, run_cell = (
        shutil.copytree(calls.HERE / f"study-{version}", tmp_path / "s"),
        [],
        driver.run_cell,
    )
    monkeypatch.setattr(driver, "run_cell", lambda *call: executed.append(call) or run_cell(*call))
    before = {cell.key: cell.final.errors.tolist() for cell in study.load(folder)}
    for _ in range(2):
        results = calls.run_study(folder, whole=True)
    after = {cell.key: cell.final.errors.tolist() for cell in results}
    assert (len(before), len(executed), len(after)) == (4, 4, 8)
    assert before.items() <= after.items()


@pytest.mark.parametrize(
    ("problem", "as_released"),
    [
        (("cec2014", 17, 10), "5c03bdcda1e7"),
        (("cec2017", 30, 50), "6849ea358952"),
        (("cec2022", 9, 20), "de51937091c8"),
        (("cec2011", 1), "29ecf724f49b"),
        (("cec2011", 8), "95e65cc71383"),
    ],
)
def test_the_first_format_still_knows_an_objective_that_wraps_a_suites_problem(problem, as_released):
    text = version1.describe(suites.load(*problem))
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == as_released


def test_a_stored_study_of_a_suite_opens_whole_and_grows(tmp_path):
    sample = calls.HERE / "study-1-suite"
    folder = shutil.copytree(sample / "study", tmp_path / "study")
    cell, exported = (study.load(source).cell("jso", 5) for source in (folder, sample / "errors.csv"))
    assert {at: s.errors.tolist() for at, s in cell.samples.items()} == {
        at: s.errors.tolist() for at, s in exported.samples.items()
    }
    assert (cell.x.shape, cell.nfev.tolist(), cell.record["seed"]) == ((2, 10), [1000, 1000], 0)
    grown = study.run("jso", "cec2017", functions=[1, 5], dims=10, runs=2, max_evals=1000, out=folder)
    assert grown.cell("jso", 5).record == cell.record
    assert len(study.load(folder)) == 2
