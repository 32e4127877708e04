import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import benchmark, every_algorithm, slowly
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxshade as js

BOX = [(-2, 2)] * 2


def total(x):
    return x[0] + x[1]


def radius_squared(x):
    return x[0] ** 2 + x[1] ** 2


@pytest.mark.parametrize("name", ["pressure vessel", *slowly("welded beam", "spring")])
def test_design_problems_reach_their_known_optima(name):
    problem = benchmark("practical_problems").problems(jnp)[name]
    result = js.minimize(problem.fun, problem.bounds, "jso", runs=10, **problem.options)
    assert result.success.all()
    assert (result.violation == 0).all()
    assert np.sum(np.abs(result.fun / problem.optimum - 1) < 1e-3) > 5


def crescent(x):
    return jnp.stack([(x[0] - 5) ** 2 + (x[1] - 5) ** 2 - 100, 82.81 - (x[0] - 6) ** 2 - (x[1] - 5) ** 2])


@pytest.mark.parametrize("name", every_algorithm(but="shade-ils", quick=("jso", "lsrtde")))
@pytest.mark.parametrize("upper", [np.inf, 0], ids=["inequalities", "equalities"])
@pytest.mark.slow
def test_a_thin_region_far_from_the_unconstrained_optimum_is_not_lost(name, upper):
    """CEC2006's G6, whose feasible region is 0.007% of the box. Both constraints are active at its optimum."""
    runs = 500 if name == "rdex" else 20
    # With a fixed F of 0.5, 20 members collapse in any curved valley, with or without constraints, as SciPy's do.
    algorithm = js.de(f=0.8) if name == "de" else name
    result = js.minimize(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        [(13, 100), (0, 100)],
        algorithm,
        constraints=NonlinearConstraint(crescent, 0, upper),
        equality_tol=1e-6,
        runs=runs,
    )
    assert np.mean(result.success) >= 0.95
    # Under inequalities, 92% of 600 and 95.7% of 3,000 runs of these get that close, so 95% would turn on rounding.
    least = {("lshade44-pwi", np.inf): 0.75, ("rdex", np.inf): 0.9}.get((name, upper), 0.95)
    assert np.mean(result.success & (np.abs(result.fun + 6961.81) < 0.01)) >= least


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jso", "jade", "lshade44"])
def test_the_meeting_of_two_equalities_is_not_lost_among_free_coordinates(name):
    result = js.minimize(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3 + jnp.sum(x[2:] ** 2),
        [(13, 100), (0, 100)] + [(-5, 5)] * 3,
        name,
        constraints=NonlinearConstraint(crescent, 0, 0),
        equality_tol=1e-6,
        runs=20,
    )
    assert np.sum(result.success & (np.abs(result.fun + 6961.81) < 0.01)) >= 16


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 15, 16, 17, 18, 24])
def test_jso_solves_these_problems_of_cec2006(number):
    solved, _ = benchmark("constrained").solved_runs(f"g{number}", "jso", runs=15, max_evals=50_000)
    assert solved >= 8


@pytest.mark.slow
def test_lsrtde_is_not_held_to_equalities_before_it_has_found_good_values():
    solved, _ = benchmark("constrained").solved_runs("g23", "lsrtde", runs=25, max_evals=50_000)
    assert solved >= 10


def guarded_root(x):
    """Its minimum lies on the edge of its domain, at (1, 1)."""
    assert np.all(x[..., 0] >= x[..., 1])
    return np.sqrt(x[..., 0] - x[..., 1]) + (x[..., 0] - 1) ** 2


def through_a_callback(x):
    return jax.pure_callback(lambda x: guarded_root(np.asarray(x)), x[0], x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "objective",
    [js.host(guarded_root), js.host(guarded_root, vectorized=True, workers=2), through_a_callback],
    ids=["host", "vectorized", "callback"],
)
@pytest.mark.slow
def test_the_objective_is_not_called_where_keep_feasible_forbids_it(objective):
    limits = LinearConstraint([[1, -1], [1, 0]], 0, [np.inf, 1.5], keep_feasible=[True, False])
    result = js.minimize(objective, BOX, "jso", constraints=limits, max_evals=3000, polish=True, runs=2)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=0.05)


@pytest.mark.slow
def test_keep_feasible_leads_to_a_small_region_where_alone_there_are_values():
    inside = NonlinearConstraint(lambda x: radius_squared(x - 1), 0, 1e-8, keep_feasible=True)
    found = js.minimize(
        lambda x: jnp.sqrt(1e-8 - radius_squared(x - 1)), BOX, "jso", constraints=inside, max_evals=3000
    )
    assert found.success
    far = LinearConstraint([[1, 1]], 5, np.inf, keep_feasible=True)
    assert (
        js.minimize(js.host(total), BOX, "jso", constraints=far, max_evals=3000).status
        == js.Status.INFEASIBLE
    )


def test_an_equality_holds_to_its_tolerance():
    result = js.minimize(
        total, BOX, "jso", constraints=NonlinearConstraint(radius_squared, 2, 2), runs=5, history=[1, 20_000]
    )
    assert result.success.all()
    assert (np.abs(radius_squared(result.x.T) - 2) <= 1.0001e-4).all()
    np.testing.assert_allclose(result.x, -1, atol=1e-2)
    assert np.isinf(result.history.fun[:, 0]).all()


@pytest.mark.parametrize("name", every_algorithm(quick=("lsrtde",)))
@pytest.mark.slow
def test_every_algorithm_takes_constraints_integers_pytrees_and_a_host_together(name):
    def objective(p):
        return (p["n"] - 7.2) ** 2 + np.sum((p["x"] - 2) ** 2, axis=-1)

    limits = [
        LinearConstraint(scipy.sparse.csr_array([[1, 0, 0], [0, 1, 1]]), -np.inf, [4.5, 2]),
        Bounds(-1, np.inf),
    ]
    bounds, whole = js.Bounds({"n": 0, "x": [-3, -3]}, {"n": 9, "x": [3, 3]}), {"n": True, "x": False}
    result = js.minimize(
        js.host(objective, vectorized=True),
        bounds,
        name,
        constraints=limits,
        integrality=whole,
        max_evals=6000,
    )
    assert result.success
    assert result.x["n"] == 4
    np.testing.assert_allclose(result.x["x"], 1, atol=0.1)
    assert result.x["x"].sum() <= 2


def test_nothing_feasible_is_no_success():
    result = js.minimize(
        total, BOX, "jso", constraints=LinearConstraint([[1, 1]], 5, np.inf), max_evals=3000, target=10.0
    )
    assert (result.status, result.success, result.nfev) == (js.Status.INFEASIBLE, False, 3000)
    assert result.violation == pytest.approx(1, abs=1e-6)
    assert "violation" in str(result)


@pytest.mark.slow
def test_a_constraint_that_jax_cannot_trace_can_be_a_host_function():
    def circle(x):
        return float(np.linalg.norm(x))

    with pytest.raises(TypeError, match=r"jaxshade\.host"):
        js.minimize(total, BOX, "jso", constraints=NonlinearConstraint(circle, 0, 1))
    result = js.minimize(
        total, BOX, "jso", constraints=NonlinearConstraint(js.host(circle), 0, 1), max_evals=2000
    )
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-3)


def test_violations_through_ask_and_tell():
    solver = js.solver("jso", BOX, max_evals=2000)
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        x = np.asarray(points).T
        state = solver.tell(state, total(x), violation=np.maximum(radius_squared(x) - 2, 0))
    np.testing.assert_allclose(solver.result(state).x, -1, atol=0.02)
