"""A checkpoint or a study of one problem never serves another, and always serves its own."""

import dataclasses
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.stats
from scipy.interpolate import CubicSpline
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.parts.repair import Midpoint, Mirror

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)]
GLOBALS = {}
REFUSED = "Cannot resume|differs in the definition|other settings"


@pytest.fixture(params=["checkpoint", "study"])
def solve(request, tmp_path):
    """Gives the best value, from what is stored if there is any."""

    def by_checkpoint(fun, algorithm="jso", **options):
        return js.minimize(fun, BOX, algorithm, max_evals=100, checkpoint=tmp_path / "run", **options).fun

    def by_study(fun, algorithm="jso", args=(), allow_changes=False, **options):
        problem = study.Problem("mine", fun, BOX, args=args, options=options)
        (cell,) = study.run(
            {"it": algorithm}, problem, runs=1, max_evals=100, out=tmp_path, allow_changes=allow_changes
        )
        return cell.final.best

    return by_checkpoint if request.param == "checkpoint" else by_study


every_kind_of_objective = pytest.mark.parametrize("wrap", [lambda fun: fun, js.host], ids=["jax", "host"])


class Private:
    __slots__ = ("_c",)

    def __init__(self, c):
        self._c = c

    def distance(self, x):
        return (x[0] - self._c) ** 2


def frame(c):
    table = pytest.importorskip("pandas").DataFrame({"c": np.zeros(200), "name": "row"})
    table.loc[100, "c"] = c
    return table


def reading(read, holder):
    return {"fun": lambda x, data: (x[0] - read(data)) ** 2, "args": (holder,)}


def global_dict(c):
    GLOBALS["c"] = c
    return {"fun": lambda x: (x[0] - GLOBALS["c"]) ** 2}


def edited(c):
    namespace = {}
    exec(f"def fun(x): return (x[0] - 1) ** {2 * int(c)}", namespace)
    return {"fun": namespace["fun"]}


PROBLEMS = {
    "a table": lambda c: reading(lambda table: table["c"].sum(), frame(c)),
    "a part of a table that is not used": lambda c: reading(len, frame(c)),
    "a spline": lambda c: reading(lambda spline: float(spline(1)), CubicSpline([0, 1, 2], [0, c, 0])),
    "a sparse matrix": lambda c: reading(lambda matrix: matrix.sum(), scipy.sparse.csr_array([[0, c]])),
    "a distribution": lambda c: reading(lambda law: law.mean(), scipy.stats.norm(c)),
    "a private attribute": lambda c: reading(lambda holder: holder._c, Private(c)),
    "a list of objects": lambda c: reading(lambda holders: holders[1]._c, [Private(0), Private(c)]),
    "a key": lambda c: reading(lambda key: jax.random.key_data(key)[1], jax.random.key(int(c))),
    "a dict whose keys have no order": lambda c: reading(lambda named: named[1], {1: c, "a": 2}),
    "a function": lambda c: reading(lambda function: function(), lambda: c),
    "a method's object": lambda c: {"fun": Private(c).distance},
    "a closure": lambda c: {"fun": lambda x: (x[0] - c) ** 2},
    "a global": global_dict,
    "code with the same optimum": edited,
    "a constraint that holds everywhere": lambda c: {
        "fun": lambda x: x[0] ** 2,
        "constraints": NonlinearConstraint(lambda x: x[0] + c, -99, 99),
    },
    "a constraint's matrix": lambda c: {
        "fun": lambda x: x[0] ** 2,
        "constraints": LinearConstraint([[c]], -99, 99),
    },
    "a constraint's limit": lambda c: {
        "fun": lambda x: x[0] ** 2,
        "constraints": LinearConstraint([[1]], -99, 9 + c),
    },
}


@every_kind_of_objective
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_an_equal_problem_resumes_and_another_is_refused(solve, wrap, name):
    def call(c):
        problem = PROBLEMS[name](c)
        return solve(wrap(problem.pop("fun")), **problem)

    assert call(1.0) == call(1.0)
    with pytest.raises(ValueError, match=REFUSED):
        call(3.0)


def test_a_change_that_no_probe_would_meet(solve):
    def spike(height):
        return lambda x: x[0] ** 2 - jnp.where(jnp.abs(x[0] - 4) < 1e-6, height, 0)

    solve(spike(1.0))
    with pytest.raises(ValueError, match="reads other numbers"):
        solve(spike(99.0))


@pytest.mark.parametrize("way", ["a file", "a computed name", "the environment"])
def test_what_a_host_objective_names_outside_python(solve, way, tmp_path, monkeypatch):
    file, folder = tmp_path / "data.txt", str(tmp_path)
    centre = {
        "a file": lambda: file.read_text(),
        "a computed name": lambda: np.loadtxt(f"{folder}/data.txt"),
        "the environment": lambda: os.environ["CENTRE"],
    }[way]

    def store(text):
        file.write_text(text)
        monkeypatch.setenv("CENTRE", text)

    objective = js.host(lambda x: (x[0] - float(centre())) ** 2)
    store("1")
    assert solve(objective) == solve(objective) == solve(objective)
    store("3.0")
    with pytest.raises(ValueError, match=REFUSED):
        solve(objective)


def test_other_bytecode_with_the_same_trace_resumes(solve):
    """As under a new Python."""

    def in_steps(point):
        distance = point[0] - 1
        return pow(distance, 2)

    assert solve(lambda x: (x[0] - 1) ** 2) == solve(in_steps)


def test_an_edit_that_no_stored_point_meets_must_be_allowed(solve):
    def edited(x):
        return x[0] ** 2 - 99 * (jnp.abs(x[0] - 4) < 1e-6)

    first = solve(lambda x: x[0] ** 2)
    with pytest.raises(ValueError, match=r"has changed.*allow_changes=True"):
        solve(edited)
    assert solve(edited, allow_changes=True) == first
    with pytest.raises(ValueError, match="at one of its points"):
        solve(lambda x: x[0] ** 4, allow_changes=True)


def test_a_host_objective_with_other_code_and_the_same_values_resumes(solve):
    assert solve(js.host(lambda x: (x[0] - 1) ** 2)) == solve(js.host(lambda x: np.sum(np.square(1 - x))))


def test_logs_counters_and_caches_are_no_part_of_a_problem(solve):
    @dataclasses.dataclass
    class Simulator:
        table: np.ndarray
        calls: int = 0

    simulator, log, cache = Simulator(np.ones(2)), [], {}

    def objective(x, simulator, log):
        simulator.calls += 1
        log.append(x)
        return cache.setdefault(x[0], (x[0] - simulator.table[0]) ** 2)

    assert solve(js.host(objective), args=(simulator, log)) == solve(
        js.host(objective), args=(simulator, log)
    )
    assert 100 < simulator.calls < 110
    simulator.table[1] = 2
    with pytest.raises(ValueError, match=r"other data in args\[0\]\.table"):
        solve(js.host(objective), args=(simulator, log))


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.slow
def test_under_noise_the_same_problem_resumes_and_another_is_refused(solve, declared):
    generator = np.random.default_rng(0)

    def call(centre):
        return solve(js.host(lambda x: (x[0] - centre) ** 2 + 0.3 * generator.normal()), noisy=declared)

    assert len({float(call(1)) for _ in range(8)}) == 1
    with pytest.raises(ValueError, match=REFUSED):
        call(3)


@pytest.mark.parametrize(
    "shape",
    [lambda x, bowl: 1e20 if abs(x[0]) > 1.3 else bowl, lambda x, bowl: 1e12 + bowl],
    ids=["a penalty", "an offset"],
)
def test_large_values_hide_no_change(solve, shape):
    def call(centre):
        return solve(js.host(lambda x: shape(x, (x[0] - centre) ** 2)))

    assert call(1) == call(1)
    with pytest.raises(ValueError, match=REFUSED):
        call(-1)


def test_another_rounding_near_a_minimum_of_zero_resumes(tmp_path):
    for fun in (lambda x: (x[0] - 0.3) ** 2, lambda x: x[0] ** 2 - 0.6 * x[0] + 0.09):
        assert js.minimize(js.host(fun), BOX, "jso", max_evals=1000, checkpoint=tmp_path / "run").fun < 1e-20


@pytest.mark.slow
def test_under_noise_a_change_that_shows_only_at_the_answer(solve):
    generator = np.random.default_rng(0)

    def call(floor):
        objective = js.host(lambda x: max((x[0] - 1) ** 2, floor) * generator.uniform(0.8, 1.2))
        return solve(objective, noisy=True, x0=[1.0])

    assert call(0) == call(0)
    with pytest.raises(ValueError, match="mean was"):
        call(1e-2)


def test_a_resumed_result_is_judged_as_before(tmp_path):
    for _ in range(2):
        objective = js.host(lambda x: 1e10 + (x[0] - 1) ** 2)
        assert js.minimize(objective, BOX, "jso", max_evals=500, checkpoint=tmp_path / "run").success


def from_globals(t):
    return GLOBALS["c"]


RECIPES = {
    "a schedule's global": lambda c: (GLOBALS.update(c=c), js.jso(f_max=from_globals))[1],
    "a schedule's step": lambda c: js.jso(f_max=lambda t: jnp.where(t < 0.5 + c / 1000, 0.7, 1)),
    "the population's schedule": lambda c: js.jso(population_schedule=lambda t, n: n * (1 - c * t)),
    "the population's size": lambda c: js.jso(population_size=lambda dim: {1: 20 * c + 10}[dim]),
    "a part": lambda c: js.jso(crossover=(js.jso().crossover[0], Midpoint() if c == 0.5 else Mirror())),
}


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_schedules_are_known_by_their_values(solve, name):
    assert solve(jnp.sum, RECIPES[name](0.5)) == solve(jnp.sum, RECIPES[name](0.5))
    with pytest.raises(ValueError, match=REFUSED):
        solve(jnp.sum, RECIPES[name](0.7))


@pytest.mark.slow
def test_an_optimizer_is_known_by_its_moves(solve):
    def call(rate):
        return solve(jnp.sum, polish=optax.adam(rate))

    assert call(0.1) == call(0.1)
    with pytest.raises(ValueError, match=REFUSED):
        call(0.2)


def forget(folder, setting):
    """Make what is stored look as if the setting had not existed."""
    if (path := folder / "study.json").exists():
        manifest = json.loads(path.read_text())
        del manifest["algorithms"]["it"]["settings"][setting]
        path.write_text(json.dumps(manifest))
        return
    arrays = dict(np.load(folder / "run"))
    header = json.loads(str(arrays["header"]))
    del header["call"]["setting"][setting]
    with (folder / "run").open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(header)})


def test_a_new_setting_at_its_default_changes_nothing(solve, tmp_path):
    first = solve(jnp.sum, js.jso(name="mine"))
    forget(tmp_path, "pbest_random")
    with pytest.raises(ValueError, match="pbest_random"):
        solve(jnp.sum, js.jso(name="mine", pbest_random=True))
    assert solve(jnp.sum, js.jso(name="mine")) == first


def test_cells_from_before_and_after_a_new_setting_are_one_algorithm(tmp_path, monkeypatch):
    problems = [study.Problem(name, jnp.sum, BOX) for name in "ab"]
    with monkeypatch.context() as patch:
        describe = study.running.grid.describe_settings
        patch.setattr(
            study.running.grid,
            "describe_settings",
            lambda recipe: {k: v for k, v in describe(recipe).items() if k != "ties"},
        )
        study.run(js.jso(), problems[0], runs=1, max_evals=100, out=tmp_path)
    study.run(js.jso(), problems, runs=1, max_evals=100, out=tmp_path)
    results = study.load(tmp_path)
    assert (results.algorithms, len(results)) == (["jso"], 2)
    assert {study.identity.of_cell(cell) for cell in results} == {study.identity.of_name("jso")}
