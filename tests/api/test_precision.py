"""With float64 off in JAX, a search is in float64 all the same. Where it cannot be, a spoilt answer is no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.pytree import is_float64_on

pytestmark = [pytest.mark.usefixtures("float32_only"), pytest.mark.filterwarnings("error")]

BOX = [(-5, 5)] * 2
NARROW_BOX = np.float32(BOX)
DAYS = 2_460_000 + np.linspace(0, 3, 60)
PULSE = 2 * np.exp(-((DAYS - 2_460_001.3) ** 2) * 9)


def offset(x):
    return 1e8 + ((x - 1) ** 2).sum()


def pulse(x):
    """Lowest at (1, 1)."""
    return jnp.sum((2 * x[0] * jnp.exp(-((DAYS - (2_460_000.3 + x[1])) ** 2) * 9) - PULSE) ** 2)


def tiny(x):
    return ((1e-25 * (x - 1)) ** 2).sum()


def ordinary(x):
    return 30 + ((x - 1) ** 2).sum()


def by_minimize(fun, bounds):
    return js.minimize(fun, bounds, "jso", max_evals=3000, runs=2).best()


def by_ask_and_tell(fun, bounds):
    solver = js.solver("jso", bounds, max_evals=3000)
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        state = solver.tell(state, [fun(x) for x in np.asarray(points)])
    return solver.result(state)


def by_steps(fun, bounds):
    solver = js.solver("jso:population_size=12", bounds, max_evals=600)
    state = solver.init(0)
    while not solver.done(state):
        state = solver.step(state, fun)
    return solver.result(state)


ENTRIES = {
    "minimize": by_minimize,
    "host": lambda fun, bounds: by_minimize(js.host(fun), bounds),
    "ask and tell": by_ask_and_tell,
    "steps": by_steps,
    "mts_ls1": lambda fun, bounds: js.mts_ls1(fun, [3, 2], bounds),
    "mts_ls1 on the host": lambda fun, bounds: js.mts_ls1(js.host(fun), [3, 2], bounds),
    "lbfgsb": lambda fun, bounds: js.lbfgsb(fun, [3, 2], bounds),
    "auto": lambda fun, bounds: js.minimize(fun, bounds, "auto", max_evals=500),
}
every_entry = pytest.mark.parametrize("entry", [*list(ENTRIES)[:5], *slowly(*list(ENTRIES)[5:])])


@every_entry
def test_the_default_is_float64_with_all_digits_usable(entry):
    result = ENTRIES[entry](offset, BOX)
    assert result.success and not is_float64_on()
    np.testing.assert_allclose(result.x, 1, atol=0.01)
    assert result.fun - 1e8 == pytest.approx(offset(result.x) - 1e8, abs=1e-7)
    assert (result.x + 1e-12).dtype == np.float64


@every_entry
def test_float32_bounds_stay_and_succeed_unless_spoilt(entry):
    good, spoilt = (ENTRIES[entry](fun, NARROW_BOX) for fun in (ordinary, offset))
    assert good.x.dtype == np.float32 and good.success
    np.testing.assert_allclose(good.x, 1, atol=0.02)
    assert not spoilt.success and "Rounding hides" in spoilt.message


@pytest.mark.parametrize("fun", [pulse, *slowly(offset, tiny)])
def test_each_way_in_which_float32_spoils(fun):
    np.testing.assert_allclose(by_minimize(fun, BOX).x, 1, atol=1e-3)
    assert by_minimize(fun, NARROW_BOX).status == js.Status.LOW_PRECISION
    assert not jax.jit(lambda: by_minimize(fun, BOX).success)()


def test_an_array_is_read_in_each_precision_whoever_has_traced_it_before():
    days = DAYS.copy()

    def fun(x):
        return jnp.mean((jnp.sin(days) - np.sin(DAYS) + x[0] - 1) ** 2) + jax.lax.sub(days, days).sum()

    before, within, x = jax.jit(fun), jax.jit(lambda x: fun(x)), np.ones(1)
    narrow = before(x)
    for objective in (fun, within):
        assert js.minimize(objective, BOX[:1], "jso", max_evals=1000).fun < 1e-12 < narrow
    assert jax.jit(lambda x: fun(x))(x) == narrow


def test_a_callers_transformation_is_in_float32_and_judges_each_problem():
    def solve(height):
        return js.minimize(lambda x: height + jnp.sum((x - 1) ** 2), BOX, "jso", max_evals=1000)

    result = jax.vmap(solve)(jnp.array([0, 30, 1e8]))
    assert (result.x.dtype, result.success.tolist()) == (np.float32, [True, True, False])


def test_a_minimum_on_a_jump_is_not_spoilt():
    assert js.minimize(
        lambda x: jnp.where(x[0] > 0.3, 9, -x[0]), NARROW_BOX[:1], "jso", max_evals=2000
    ).success


def test_a_solver_that_was_made_outside_follows_the_callers_jit():
    solver = js.solver("jso", BOX, max_evals=600)

    def run(fun):
        return jax.lax.while_loop(lambda s: ~solver.done(s), lambda s: solver.step(s, fun), solver.init(0))

    good, spoilt = (solver.result(run(fun)) for fun in (ordinary, offset))
    assert (good.x.dtype, good.success, spoilt.success) == (np.float32, True, False)


def test_an_objective_that_traces_only_in_float32():
    start = jnp.zeros(2)

    def loop(x):
        return jax.lax.scan(lambda y, _: (y + x, None), start, length=2)[0] @ x - 4 * x.sum()

    for result in (by_minimize(loop, BOX), by_steps(loop, BOX)):
        assert result.success and result.x.dtype == np.float32
        np.testing.assert_allclose(result.x, 1, atol=0.01)


def test_draws_from_a_fixed_key_are_those_that_the_caller_gets():
    def fun(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    result = by_minimize(fun, BOX)
    assert result.success and fun(result.x) < 1e-8


def test_an_objective_that_narrows_by_itself():
    good, spoilt = (by_minimize(lambda x: fun(x.astype(np.float32)), BOX) for fun in (ordinary, offset))  # noqa: B023
    assert good.success and not spoilt.success


@pytest.mark.slow
def test_a_host_objective_that_computes_with_the_callers_jax():
    good, spoilt = (
        by_minimize(js.host(lambda x: float(fun(jnp.array(x)))), BOX)  # noqa: B023
        for fun in (ordinary, offset)
    )
    assert good.success and spoilt.status == js.Status.LOW_PRECISION


def on_host(fun, bounds=BOX, **options):
    return js.minimize(js.host(fun), bounds, **{"algorithm": "jso", "max_evals": 1000} | options)


@pytest.mark.parametrize("entry", ["host", *slowly("minimize", "ask and tell", "steps")])
@pytest.mark.parametrize("unit", [1, *slowly(1e-3)])
def test_a_generous_box_excuses_no_error(entry, unit):
    for fun, is_right in ((offset, False), (ordinary, True)):
        result = ENTRIES[entry](lambda x: fun(x / unit), 200 * unit * NARROW_BOX)  # noqa: B023
        assert result.success == is_right


def test_a_constraint_that_computes_in_float32():
    for height in (0, 1e8):
        limit = NonlinearConstraint(lambda x: np.float32(height + x.sum()), height + 3, np.inf)  # noqa: B023
        assert on_host(offset, constraints=limit).success == (height == 0)


@pytest.mark.slow
def test_a_jax_constraint_that_narrows_by_itself():
    for height in (0, 1e8):
        limit = NonlinearConstraint(lambda x: (height + x.sum()).astype(np.float32), height + 3, np.inf)  # noqa: B023
        assert js.minimize(offset, BOX, "jso", constraints=limit, max_evals=1000).success == (height == 0)


def test_a_solver_that_is_told_float32():
    assert not by_ask_and_tell(lambda x: float(np.float32(offset(x))), BOX).success


def test_a_host_objective_whose_jax_rounds_its_data():
    assert on_host(jax.jit(pulse)).status == js.Status.LOW_PRECISION


@pytest.mark.slow
def test_a_host_objective_that_draws_from_a_fixed_key():
    assert on_host(jax.jit(lambda x: jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2))).success


def test_a_host_objective_that_rounds_its_point():
    for kind in (np.float32, np.float64):
        result = on_host(lambda x: np.sum((np.float64(kind(x)) - 1e7 - 0.3) ** 2), np.add(BOX, 1e7))  # noqa: B023
        assert result.success == (kind == np.float64)


def test_whole_costs_that_float32_could_hold_are_exact():
    for fun, is_exact in (
        (lambda x: 2e7 + 100 * np.sum((x - 1) ** 2), True),
        (lambda x: np.float32(offset(x)), False),
    ):
        assert js.minimize(js.host(fun), BOX, "jso", integrality=True, max_evals=400).success == is_exact


@pytest.mark.slow
def test_a_product_is_judged_under_the_callers_vmap():
    def solve(height):
        return js.minimize(lambda x: height + (x - 1) @ (x - 1), BOX, "jso", max_evals=1000).success

    assert jax.vmap(jax.vmap(solve))(jnp.array([[30, 1e8]])).tolist() == [[True, False]]


@pytest.mark.parametrize("declared", [np.float32, None])
def test_a_callback_within_the_objective(declared):
    def fun(x):
        kind = jax.ShapeDtypeStruct((), declared or x.dtype)
        return jax.pure_callback(
            lambda x: np.asarray(ordinary(x), kind.dtype), kind, x, vmap_method="sequential"
        )

    result = js.minimize(fun, BOX, "jso", max_evals=600)
    assert result.fun == pytest.approx(ordinary(result.x), rel=1e-6 if declared else 1e-14)


def test_users_python_runs_under_the_callers_setting():
    seen = set()

    def fun(x):
        seen.add(is_float64_on())
        return x.sum()

    js.minimize(js.host(fun), BOX, "jso", max_evals=100, callback=lambda result: fun(result.x) is None)
    assert seen == {False}


def test_no_point_lies_outside_bounds_that_float32_cannot_hold():
    assert by_minimize(js.host(np.sum), [(0.7, 1)]).x[0] >= 0.7
    assert float(jax.jit(lambda: by_minimize(jnp.sum, [(0.7, 1)]).x[0])()) >= 0.7
    with pytest.raises(ValueError, match="tell the bounds apart"):
        jax.jit(lambda: by_minimize(jnp.sum, [(1e9, 1e9 + 1)]))()


def test_the_best_run_is_chosen_with_all_digits():
    result = js.minimize(offset, BOX, "jso", max_evals=100, runs=8)
    assert result.best().fun == result.fun.min() < result.fun[0]


def test_suites_and_studies_need_no_setting():
    problem = js.suites.load("bbob", 1, 2)
    result = js.minimize(problem, problem.bounds, "jso", max_evals=3000)
    assert (
        result.fun == pytest.approx(problem(result.x), rel=1e-14)
        and result.fun - problem.optimum_value < 1e-9
    )
    mine = study.Problem("offset", offset, BOX, optimum_value=1e8)
    results = study.run("jso", [problem, mine], runs=2, max_evals=3000)
    assert [cell.final.best < 1e-6 for cell in results] == [True, True]


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_a_matrix_product_has_full_precision_unless_the_user_chooses(chosen, expected):
    def solve(matrix):
        return js.minimize(lambda x: jnp.sum((matrix @ x - 1) ** 2), BOX, "jso", max_evals=100).fun

    with jax.default_matmul_precision(chosen):
        products = [
            line for line in jax.jit(solve).lower(np.eye(7, 2)).as_text().splitlines() if "7x2x" in line
        ]
    assert {expected in line for line in products if "dot_general" in line} == {True}


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    "coarse",
    [
        lambda x: float(rosenbrock(x.astype(np.float32))),
        lambda x: round(rosenbrock(x), 4),
        lambda x: 1e11 + rosenbrock(x),
    ],
    ids=["float32", "printed", "offset"],
)
@pytest.mark.slow
def test_differences_below_the_values_precision(coarse):
    for x0 in np.random.default_rng(0).uniform(-3, 3, (8, 2)):
        result = js.lbfgsb(js.host(coarse), x0, BOX)
        assert rosenbrock(result.x) < 0.01 or not result.success
