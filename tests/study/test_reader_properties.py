"""Seeded properties of the readers."""

import numpy as np
import pytest
from made_up import AWKWARD_NAMES

from jaxshade import study
from jaxshade.study.results import Cell, Key, Sample, samples_at
from jaxshade.suites import suite_rules

JUNK = [
    *(bytes([byte]) for byte in b'\0\n\r\t "#,-.;0129eE_\xff'),
    b"nan",
    b"inf",
    b"e999",
    b"9" * 30,
    "²".encode(),
]


def random_results(rng, with_summaries):
    suite, cells = rng.choice(["cec2014", "cec2015", "cec2017", "cec2022"]).item(), []
    for name in rng.choice([*AWKWARD_NAMES, "a_1", "F2", "-x", "7"], 2, replace=False).tolist():
        for function in rng.choice(12, 2, replace=False).tolist():
            at, runs = suite_rules.milestones(suite, 10), int(rng.choice([1, 2, 3, 13, 14, 15, 17, 18]))
            errors = 10.0 ** (rng.uniform(-3, 40) - rng.exponential(1, (len(at), runs)).cumsum(axis=0))
            errors[: rng.integers(len(at) + 1), 0] = np.inf
            errors = [np.round, lambda e: e, np.vectorize(lambda e: float(f"{e:.4g}"))][rng.integers(3)](
                errors
            )
            numbers = np.sort(rng.choice(runs + rng.integers(3), runs, replace=False) + 1).tolist()
            samples = samples_at(at, errors, suite, numbers=numbers)
            if with_summaries and rng.random() < 0.3:
                samples = {
                    None: Sample(3.4e6, float(rng.random()), runs=25, rounding=5 * 10.0 ** rng.integers(5))
                }
            cells.append(Cell(Key(suite, name, function + 1, 10), samples, nfev=rng.integers(1, 10**5, runs)))
    return study.Results(cells)


def everything(results):
    return {(key, at): (sample, sample.by_run) for key, at, sample in results.samples(checkpoints=True)}


def exported(tmp_path, rng, form):
    results = random_results(rng, with_summaries=form == "csv")
    study.export(results, out := tmp_path / "out", format=form, checkpoints=True)
    return results, out


@pytest.mark.parametrize("form", ["csv", "competition"])
@pytest.mark.parametrize("seed", range(12))
def test_what_is_exported_reads_back_equal(tmp_path, caplog, seed, form):
    results, out = exported(tmp_path, np.random.default_rng(seed), form)
    once = study.load(out)
    study.export(once, tmp_path / "again", format=form, checkpoints=True)
    assert everything(study.load(tmp_path / "again")) == everything(once) == everything(results)
    assert not caplog.text


@pytest.mark.parametrize("form", ["csv", "competition"])
@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_gives_a_result_or_an_error_that_names_it(tmp_path, seed, form):
    rng = np.random.default_rng(seed)
    _, out = exported(tmp_path, rng, form)
    path = out if form == "csv" else min(out.rglob("*.txt"))
    whole, refusals = (
        path.read_bytes()[:3000].rpartition(b"\n")[0] if form == "csv" else path.read_bytes(),
        [],
    )
    for _ in range(60):
        damaged = whole
        for _ in range(rng.integers(1, 4)):
            place, lost = rng.integers(len(damaged) + 1), rng.choice([0, 0, 1, 1, 30, 10**6])
            damaged = damaged[:place] + JUNK[rng.integers(len(JUNK))] + damaged[place + lost :]
        path.write_bytes(damaged)
        try:
            assert study.load(path)
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert all(str(path) in refusal for refusal in refusals)
