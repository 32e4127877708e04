"""The examples in the docstrings of `jaxshade.study` run, and print what they show."""

import dataclasses
import doctest

import pytest
from made_up import with_milestones

from jaxshade import study
from jaxshade.study.results import Sample


@pytest.fixture
def results(tmp_path, monkeypatch):
    """A beats B and B beats C on three functions. The working folder has them as rivals.csv."""
    made = with_milestones(["A"], [1, 5, 7], runs=10)
    results = study.Results(
        dataclasses.replace(
            cell.labelled(name),
            samples={at: Sample.of(s.errors + lag) for at, s in cell.samples.items()},
            nfev=None,
        )
        for name, lag in {"A": 0, "B": 100, "C": 200}.items()
        for cell in made
    )
    monkeypatch.chdir(tmp_path)
    study.export(results, "rivals.csv")
    return results


@pytest.mark.parametrize("name", study.__all__)
def test_example(name, results):
    docstring = getattr(study, name).__doc__
    example = doctest.DocTestParser().get_doctest(
        docstring, {"study": study, "results": results}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
