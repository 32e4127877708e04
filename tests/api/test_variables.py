"""Declared variables, in the user's own terms at every entry point."""

import enum
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.problem.variables.reading import read_space

STEELS = [{"strength": 235, "price": 1.0}, {"strength": 355, "price": 1.3}, {"strength": 275, "price": 1.1}]
SPACE = {
    "gain": (0, 5),
    "rate": js.Real(1e-5, 1e2, log=True),
    "mass": js.Real(low=0, start=2.0),
    "teeth": js.Integer(12, 60),
    "plate": js.Choice([1.6, 2.0, 2.5], ordered=True),
    "steel": js.Choice(STEELS),
    "g": 9.81,
}
START = {"gain": 1, "rate": 0.5, "mass": 7.0, "teeth": 14, "plate": 2.5, "steel": STEELS[2]}
WEAR = np.abs(np.arange(61) - 19.0)
BUDGET = 6000


def design(p, rate=3e-3, xp=jnp):
    """Least, at 0, for a gain of 2, a mass of 500 g, 19 teeth, a plate of 2 and the second steel."""
    reals = (p["gain"] - 2) ** 2 + xp.log(p["rate"] / rate) ** 2 + (p["mass"] / (500 * p["g"]) - 1) ** 2
    return reals + xp.asarray(WEAR)[p["teeth"]] + (p["plate"] - 2) ** 2 + 1 - p["steel"]["strength"] / 355


def assert_solved(x, rate=3e-3, g=9.81, rel=1e-4):
    assert [x["gain"], x["rate"], x["mass"]] == pytest.approx([2, rate, 500 * g], rel=rel)
    assert (x["teeth"], x["plate"], x["g"], x["steel"]["price"]) == pytest.approx((19, 2, g, 1.3))


@pytest.mark.slow
def test_a_jax_objective_gets_the_users_terms_and_new_numbers_compile_nothing(compilations):
    result = js.minimize(design, SPACE, "jso", args=(3e-3,), max_evals=BUDGET)
    assert_solved(result.x)
    assert result.x["teeth"].dtype.kind == "i" and result.fun == pytest.approx(
        float(design(result.x)), abs=1e-15
    )
    other = {
        "rate": js.Real(1e-9, 1e4, log=True),
        "mass": js.Real(low=1, start=3.0),
        "plate": js.Choice([1.0, 1.5, 2.0], ordered=True),
        "g": 1.62,
    }
    with compilations() as later:
        result = js.minimize(design, SPACE | other, "jso", args=(2e-7,), max_evals=BUDGET)
    assert not later
    assert_solved(result.x, 2e-7, 1.62)


@pytest.fixture(scope="module")
def on_host():
    """The result, and every x that the objective was given."""
    seen = []

    def fun(p):
        seen.append(p)
        return design(p, xp=np)

    return js.minimize(js.host(fun), SPACE, "jso", x0=START, max_evals=BUDGET), seen


def test_a_host_objective_gets_real_ints_and_the_chosen_objects(on_host):
    result, seen = on_host
    assert_solved(result.x)
    assert result.x["steel"] is STEELS[1] and type(result.x["teeth"]) is int
    assert all(type(p["teeth"]) is int and any(p["steel"] is steel for steel in STEELS) for p in seen)
    assert {p["plate"] for p in seen} == {1.6, 2.0, 2.5}
    assert {**seen[0], "steel": 0} == pytest.approx({**START, "g": 9.81, "steel": 0}, rel=1e-14)


def test_a_host_objective_gets_enums_and_huge_integers_as_they_are():
    mode = enum.IntEnum("Mode", "FAST EXACT").EXACT
    x = read_space({"mode": mode, "seed": js.Choice([2**63 + 1, 1])}, on_host=True).example()
    assert x["mode"] is mode and type(x["seed"]) is int and x["seed"] == 2**63 + 1


def test_the_first_points_cover_the_decades_and_stay_near_a_start(on_host):
    first = on_host[1][1:100]
    rates, masses = (np.array([p[name] for p in first]) for name in ("rate", "mass"))
    assert np.histogram(np.log10(rates), 3, (-5, 2))[0].min() > 20
    assert 0.4 < np.mean(masses < 2 + 3 * 2) < 0.8 and masses.max() > 1000


def test_no_value_leaves_its_limits_and_they_are_met_exactly():
    seen = []

    def outwards(p, sign):
        seen.append([p["rate"], p["mass"]])
        return sign * (math.log(p["rate"]) + math.asinh(p["mass"]))

    ends = [
        js.minimize(js.host(outwards), SPACE, "jso", args=(sign,), x0=START, max_evals=BUDGET)
        for sign in (1, -1)
    ]
    rates, masses = np.array(seen).T
    assert (rates.min(), rates.max(), masses.min()) == (1e-5, 1e2, 0) and 1e100 < masses.max() < np.inf
    assert ends[0].success and ends[0].on_bound["rate"] and ends[0].on_bound["mass"]
    assert ends[1].status == js.Status.UNBOUNDED and not (ends[1].success or ends[1].on_bound["mass"])


def test_a_plateau_far_out_is_no_lack_of_a_minimum():
    far = START | {"mass": 1e120}
    result = js.minimize(
        js.host(lambda p: p["gain"] + (p["mass"] < 1e20)),
        SPACE,
        "jso",
        x0=far | {"gain": 0},
        max_evals=BUDGET,
        target=0,
    )
    assert result.x["mass"] > 1e119 and result.success


def test_labels_are_copied_or_redrawn_whatever_their_order():
    def first_trials(label):
        """From members that have this label or the last."""
        rows, seen = np.arange(90), []
        x0 = dict.fromkeys(("gain", "rate", "mass"), 1 + rows / 30)
        x0 |= {
            "teeth": 12 + rows // 3,
            "plate": np.resize([1.6, 2.0], 90),
            "steel": np.resize([label, 8], 90),
        }

        def fun(p):
            seen.append(p["steel"])
            return p["gain"]

        space = SPACE | {"steel": js.Choice(range(9))}
        js.minimize(js.host(fun), space, "jso", x0=x0, callback=lambda _: True, callback_every=180)
        return np.array(seen[90:180])

    a, b = first_trials(0), first_trials(7)
    assert np.all((a == b) | ((a == 0) & (b == 7)))
    assert 0 < np.mean((a > 0) & (a < 8)) < 0.3


def test_a_checkpoint_refuses_a_changed_declaration(tmp_path):
    def run(**changes):
        fun = js.host(lambda p: p["gain"])
        return js.minimize(
            fun, SPACE | changes, "jso", x0=START, max_evals=BUDGET, target=0.5, checkpoint=tmp_path / "a"
        )

    assert run().x == run().x
    changes = [
        {"rate": js.Real(1e-5, 1e2)},
        {"mass": js.Real(low=0, start=2.0, scale=7)},
        {"plate": js.Choice([1.6, 2.0, 2.5])},
        {"plate": js.Choice([1.7, 2.0, 2.5], ordered=True)},
        {"steel": js.Choice(["cast", *STEELS[1:]])},
        {"g": 9.8},
    ]
    for change in changes:
        with pytest.raises(ValueError, match=rf"another declaration of \['{next(iter(change))}'\]"):
            run(**change)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (js.Real(0, 1, log=True), "log scale must not reach or cross zero"),
        (js.Real(-1, 1, log=True), "log scale must not reach or cross zero"),
        (js.Real(log=True, start=0), "must not be 0"),
        (js.Real(low=1, log=True, start=-2), "start must lie inside"),
        (js.Real(2, 1), "must not exceed"),
        (js.Real(low=0, start=-1), "start must lie inside"),
        (js.Real(start=np.nan), "start must be finite"),
        (js.Real(scale=0), "finite and positive"),
        (js.Real([0, 0], 1, shape=3), "matching shapes"),
        (js.Real("0", 1), "must be numbers"),
        (js.Real(1, 2, log="yes"), "True or False"),
        (js.Real(low=np.inf), "finite value"),
        (js.Integer(0, np.inf), "integer must be finite"),
        (js.Integer(0.2, 0.8), "whole number"),
        (js.Choice([]), "at least one option"),
        (js.Choice("abc"), "list of options"),
        (js.Choice(["S235", "S355"]), "jaxshade.host"),
        (js.Choice([(1, 2), (1, 2, 3)]), "one structure"),
        ((0, None), "Without x0"),
        ([1, 2, 3], "jaxshade.Choice"),
        (np.array([0, 1]), "could mean pairs"),
        (len, "only numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_declaration_is_an_error_that_names_the_variable(variable, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        js.minimize(lambda p: p["a"], {"a": (0, 1), "wrong": variable}, "jso")
    assert "['wrong']" in str(error.value)


@pytest.mark.parametrize("variable", [js.Choice([10**9, 3 * 10**9]), np.array([0, 1, -(2**40)])])
def test_integers_that_jax_would_wrap_around_are_refused(variable):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"int32.*\['wrong'\]"):
        js.solver("jso", {"a": (np.float32(0), np.float32(1)), "wrong": variable})


def test_a_traced_bound_hides_no_bad_declaration():
    with pytest.raises(ValueError, match=r"log scale.*\['wrong'\]"):
        jax.jit(lambda high: js.minimize(design, {"a": (0, high), "wrong": js.Real(0, 1, log=True)}, "jso"))(
            1.0
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": START | {"rate": 200}}, r"\['rate'\] is 200.0, outside \[1e-05, 100.0\]"),
        ({"x0": START | {"plate": 2.2}}, r"\['plate'\] must be one of its options"),
        ({"x0": {"gain": 1}}, "structure of the bounds"),
        ({"integrality": True}, r"does not go with log or scale|integer must be finite"),
        ({"bounds": {"g": 9.81}}, "no coordinates"),
        ({"constraints": LinearConstraint(np.ones(6), 0, 1)}, "needs 8 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_beside_declarations(options, message):
    with pytest.raises(ValueError, match=message):
        js.minimize(design, **{"bounds": SPACE} | options)


def test_a_list_of_dicts_is_no_list_of_pairs():
    assert jax.tree.structure(read_space([{1: (5, 6), 2: (7, 8)}]).example()) == jax.tree.structure(
        [{1: 0, 2: 0}]
    )


def test_a_list_of_single_variables_is_a_vector_whose_fixed_entries_cost_no_dimension():
    def fun(x):
        return np.sum((x / [-4e3, 1, 2e-6] - [1, 7, 1]) ** 2)

    space = [(None, 3), 7, js.Real(1e-9, 1, log=True)]
    result = js.minimize(js.host(fun), space, "jso", x0=[1, 7, 0.1], target=1e-12, history=1)
    assert result.x == pytest.approx([-4e3, 7, 2e-6], rel=1e-5) and result.history.evals == 2 * 10_000


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_minimum_thousands_of_scales_away_is_found(dtype):
    centre = np.array([4e3, -7e3, 9e3], dtype)

    def valley(x):
        return jnp.sum(jnp.cumsum(x - centre) ** 2)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = js.minimize(
            valley, js.Bounds(dtype(-np.inf), dtype(np.inf)), "jso", x0=np.zeros(3), max_evals=9000
        )
    assert result.success and result.x.dtype == dtype
    assert result.x == pytest.approx(centre, rel=1000 * float(np.finfo(dtype).eps))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "lsrtde"])
def test_other_algorithms_search_the_same_space(name):
    assert_solved(js.minimize(design, SPACE, name, max_evals=20_000).x, rel=1e-3)


@pytest.mark.slow
def test_derivatives_are_in_the_users_terms():
    def solve(numbers):
        centre, high, g, start, option = numbers
        space = {
            "free": js.Real(1e-6, 1e3, log=True),
            "held": js.Real(1e-3, high, log=True),
            "open": js.Real(low=0, start=start),
            "pick": js.Choice([option, 50.0]),
            "g": g,
        }

        def fun(p):
            return jnp.log(p["free"] / centre**2) ** 2 - p["held"] + (p["open"] - 3 * p["g"]) ** 2 + p["pick"]

        result = js.minimize(fun, space, "jso", max_evals=6000)
        return jnp.stack([result.x[name] for name in space] + [result.fun])

    numbers = jnp.array([[0.1, 2, 100, 1, 4], [3, 5, 7, 9, 6]])
    for found, (centre, *_) in zip(jax.jit(jax.vmap(jax.jacrev(solve)))(numbers), numbers, strict=True):
        expected = np.zeros((6, 5))
        expected[[0, 1, 2, 3, 4, 5, 5], [0, 1, 2, 4, 2, 1, 4]] = 2 * centre, 1, 3, 1, 1, -1, 1
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_solver_asks_in_the_users_terms():
    space = SPACE | {"steel": js.Choice(["S235", "S355"])}
    solver = js.solver("jso", space, max_evals=BUDGET, maximize=True)
    state = solver.init(0)
    while not solver.done(state):
        p, _, state = solver.ask(state)
        strength = np.where(p["steel"] == "S355", 355, 235)
        state = solver.tell(state, -design(p | {"steel": {"strength": strength}}, xp=np))
    result = solver.result(state)
    assert result.x["steel"] == "S355" and -1e-8 < result.fun <= 0
    assert_solved(result.x | {"steel": STEELS[1]})


@pytest.mark.slow
def test_a_given_gradient_is_in_the_users_terms():
    space = {"k": js.Real(1e-9, 1, log=True), "b": js.Real(high=4), "c": 3.0}

    def both(p):
        error = math.log(p["k"] / 1e-7)
        return error**2 + (p["b"] - p["c"]) ** 2, {"k": 2 * error / p["k"], "b": 2 * (p["b"] - p["c"])}

    result = js.lbfgsb(js.host(both), {"k": 0.1, "b": -20}, space, jac=True)
    assert result.success and result.x == pytest.approx({"k": 1e-7, "b": 3, "c": 3}, rel=1e-6)
    with pytest.raises(ValueError, match=r"\['plate'\] is an integer or a choice"):
        js.lbfgsb(design, START, SPACE)


@pytest.mark.slow
def test_workers_get_the_chosen_objects_and_runs_keep_them():
    Finish = enum.Enum("Finish", "RAW PAINTED")
    shapes = [lambda gain: gain + 1, lambda gain: gain]
    space = SPACE | {"steel": js.Choice(Finish), "plate": js.Choice(shapes)}

    def fun(p):
        return p["plate"](p["gain"]) + (p["steel"] is Finish.RAW)

    result = js.minimize(js.host(fun, workers=2), space, "jso", runs=2, max_evals=BUDGET, target=0.5)
    assert list(result.x["steel"]) == [Finish.PAINTED] * 2 and result.x["g"].shape == (2,)
    assert result.best().x["plate"] is shapes[1] and type(result.best().x["teeth"]) is int


@pytest.mark.slow
def test_a_study_maximizes_over_declared_variables_and_knows_them_again(tmp_path):
    def run(**changes):
        fun, options = js.host(lambda p: 3 - design(p, xp=np)), {"maximize": True}
        problem = study.Problem("gear", fun, SPACE | changes, optimum_value=3, options=options)
        return study.run("jso", problem, runs=2, max_evals=BUDGET, out=tmp_path, progress=False)

    for results in (run(), run()):
        (cell,) = results
        assert cell.key.dim == 6 and np.all((cell.final.errors >= 0) & (cell.final.errors < 1e-6))
    with pytest.raises(ValueError, match="other data in bounds"):
        run(plate=js.Choice([1.6, 2.0, 2.5]))
