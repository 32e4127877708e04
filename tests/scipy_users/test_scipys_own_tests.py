"""SciPy's installed tests of its differential evolution and of `stats.fit`, with our function in its place."""

import inspect
import os

import pytest
from scipy import stats
from scipy.optimize.tests import test__differential_evolution as of_evolution
from scipy.stats.tests import test_fit as of_fit

from jaxshade.scipy import differential_evolution

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def ours_in_place(request, monkeypatch):
    if request.node.get_closest_marker("xslow") and not os.environ.get("SCIPY_XSLOW"):
        pytest.skip("SciPy too runs it only with SCIPY_XSLOW=1")
    calls = []

    def counted(*args, **options):
        calls.append(args)
        return differential_evolution(*args, **options)

    for module in (of_evolution, of_fit):
        monkeypatch.setattr(module, "differential_evolution", counted)
    monkeypatch.setitem(stats.fit.__kwdefaults__, "optimizer", counted)
    yield
    assert calls, "this test never came to our function"


def with_tests_of(theirs, applies):
    """Their class, without the tests that are about something else."""
    others = [
        name
        for name, test in vars(theirs).items()
        if name.startswith("test") and not applies(inspect.getsource(test))
    ]
    return type(theirs.__name__, (theirs,), dict.fromkeys(others))


TestEvolution = with_tests_of(
    of_evolution.TestDifferentialEvolutionSolver,
    lambda source: " differential_evolution(" in source.partition("\n")[2],
)
# Those two refuse their input before any search.
TestFit = with_tests_of(
    of_fit.TestFit, lambda source: not any(f"test_{x}_iv" in source for x in ("dist", "data"))
)
TestFitResult = with_tests_of(of_fit.TestFitResult, lambda source: "differential_evolution(" in source)
