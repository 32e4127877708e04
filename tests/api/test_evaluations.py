"""No call of a costly objective is lost or made twice, and its workers have enough to do."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade.api.evaluations import Evaluations, Rows
from jaxshade.problem.variables.reading import read_space

BOX = [(-5, 5)] * 3
SPACE = {
    "rate": js.Real(1e-3, 10, log=True),
    "run": js.Integer(1, 5),
    "steel": js.Choice(["a", "b"]),
    "g": 9.81,
}
GRID = {"n": js.Integer(0, 5), "m": js.Integer(0, 5), "steel": js.Choice(["a", "b"])}


def solve(objective, bounds=BOX, **options):
    return js.minimize(objective, bounds, **{"algorithm": "jso", "max_evals": 400} | options)


def counted(fun, calls, **options):
    return js.host(lambda x: calls.append(x) or fun(x), **options)


def sphere(x):
    return np.sum((x - 1) ** 2)


def named(p):
    return -((p["rate"] - 1) ** 2) - p["run"] - (p["steel"] == "a")


def test_every_call_is_kept_in_the_users_terms():
    calls = []
    result = solve(counted(named, calls), SPACE, maximize=True, runs=3, keep_evaluations=True)
    kept, calls = result.evaluations, calls[:1200]
    assert {name: list(column) for name, column in kept.x.items()} == {
        n: [p[n] for p in calls] for n in SPACE
    }
    assert list(kept.fun) == [named(p) for p in calls]
    assert [kept.fun[kept.run == run].max() for run in range(3)] == list(result.fun)
    table = result.best().evaluations.to_pandas()
    assert list(table) == ["g", "rate", "run", "steel", "fun", "feasible", "failed", "run"]
    assert list(table.steel) == [p["steel"] for p in calls]
    assert list(Evaluations(np.eye(2), np.ones(2)).to_pandas()) == ["x[0]", "x[1]", "fun"]


def stop_after(count):
    return {"callback": lambda result: result.nfev >= count}


def test_the_log_survives_resuming_and_growing_and_is_only_appended_to(tmp_path):
    calls, options = [], {"checkpoint": tmp_path / "run", "keep_evaluations": True}
    solve(js.host(sphere), **options, **stop_after(100))
    size, start = os.path.getsize(tmp_path / "run"), (tmp_path / "run.evaluations").read_bytes()
    with open(tmp_path / "run.evaluations", "ab") as file:
        file.write(start[:100])
    solve(js.host(sphere), **options, **stop_after(350))
    assert abs(os.path.getsize(tmp_path / "run") - size) < 200
    assert (tmp_path / "run.evaluations").read_bytes().startswith(start)
    resumed, whole = solve(js.host(sphere), **options), solve(js.host(sphere), keep_evaluations=True)
    np.testing.assert_array_equal(resumed.evaluations.x, whole.evaluations.x)

    grown = solve(counted(sphere, calls), max_evals=500, **options)
    assert len(grown.evaluations) == 500 and len(calls) <= 100 + 4 and grown.fun <= whole.fun
    np.testing.assert_array_equal(grown.evaluations.fun[:400], whole.evaluations.fun)

    (tmp_path / "run.evaluations").unlink()
    with pytest.warns(UserWarning, match="lacks 500 of the 500"):
        assert solve(js.host(sphere), max_evals=500, **options).fun == grown.fun


def test_the_log_of_a_removed_checkpoint_is_not_taken_for_the_next(tmp_path):
    options = {"checkpoint": tmp_path / "run", "keep_evaluations": True}
    solve(js.host(sphere), **options)
    (tmp_path / "run").unlink()
    solve(js.host(lambda x: next(iter(()))), **options)
    result = solve(js.host(lambda x: sphere(x) + 100), **options)
    assert len(result.evaluations) == 400 and result.evaluations.fun.min() >= 100


def test_a_budget_that_grows_within_a_generation_keeps_its_calls(tmp_path):
    calls = []
    with pytest.raises(IndexError) as caught:
        solve(counted(lambda x: [sphere(x)][len(calls) > 30], calls), checkpoint=tmp_path / "run")
    grown = solve(counted(sphere, calls), checkpoint=tmp_path / "run", max_evals=500, **stop_after(0))
    assert grown.nfev == 30 + 48 and grown.fun <= caught.value.result.fun


def on_grid(p):
    return (p["n"] - 2.2) ** 2 + (p["m"] - 3.1) ** 2 + (p["steel"] == "a")


def test_a_point_of_integers_and_choices_is_paid_for_once(tmp_path):
    calls = []
    solve(counted(on_grid, calls), GRID, checkpoint=tmp_path / "run", **stop_after(100))
    assert len({str(p) for p in calls}) == len(calls) < 72
    result = solve(counted(on_grid, calls), GRID, checkpoint=tmp_path / "run")
    assert result.x == {"n": 2, "m": 3, "steel": "b"} and result.nfev == 400
    # Four calls tell whether it is the same objective.
    assert len(calls) == len({str(p) for p in calls}) + 4


def test_earlier_evaluations_are_not_paid_for_again_and_give_the_start():
    calls, earlier = [], solve(js.host(sphere), keep_evaluations=True)
    result = solve(counted(sphere, calls), evaluations=earlier.evaluations, keep_evaluations=True)
    assert result.fun <= earlier.fun and len(calls) <= 400 - 48
    assert not {x.tobytes() for x in calls} & {x.tobytes() for x in earlier.evaluations.x}
    assert list(result.evaluations.run) == [-1] * 400 + [0] * len(calls)

    calls, earlier = [], solve(js.host(on_grid), GRID, keep_evaluations=True).evaluations
    result = solve(counted(on_grid, calls), GRID | {"n": js.Integer(3, 8)}, evaluations=earlier, seed=1)
    assert result.x == {"n": 3, "m": 3, "steel": "b"}
    assert not {(p["n"], p["m"], p["steel"]) for p in calls} & set(
        zip(*map(earlier.x.get, GRID), strict=True)
    )


@pytest.mark.parametrize(
    ("was", "now", "kept"),
    [
        ([1, 2, 3], 2, [1]),
        ([0.1, 0.2 + 1e-16, 0.3], 0.2, [1]),
        (["a", "b", "c"], "c", [2]),
        (["a", "b", None], js.Choice([None]), [2]),
        (["a", "b", "c"], js.Choice(["c", "a"]), [0, 2]),
        ([8, 16, 32], js.Choice([16, 32, 64]), [1, 2]),
        ([[0, 5], [0, 6], [0, 7]], [(0, 1), 6], [1]),
        (np.fromiter([(8,), (8, 8), (4,)], object), js.Choice([(4,), (8,), (2, 2)]), [0, 2]),
        (np.fromiter([(8,), (8, 8), (4,)], object), js.Choice([(8, 8)]), [1]),
    ],
)
def test_earlier_evaluations_with_another_fixed_value_or_option_are_left_out(was, now, kept):
    space = read_space({"free": (0, 1), "other": now}, on_host=True)
    given = Evaluations({"free": np.zeros(3), "other": np.array(was)}, np.arange(3))
    assert list(Rows.given(given, space, 1).values) == kept


def test_earlier_evaluations_may_lack_what_is_fixed_and_warn_if_none_fits():
    space, x = read_space({"free": (0, 1), "g": 9.81}, on_host=True), {"free": np.zeros(3)}
    assert len(Rows.given(Evaluations(x, np.ones(3)), space, 1).values) == 3
    assert not len(Rows.given(Evaluations({"free": np.zeros(0)}, np.ones(0)), space, 1).values)
    with pytest.warns(UserWarning, match="None of the 3 evaluations"):
        assert not len(Rows.given(Evaluations(x | {"g": 1.62}, np.ones(3)), space, 1).values)


def test_a_resumed_search_tries_failed_points_of_integers_again(tmp_path):
    licence, options = {}, {"checkpoint": tmp_path / "run", "x0": {"n": 2, "m": 3, "steel": "b"}}
    objective = js.host(lambda p: licence["key"] * on_grid(p), catch=KeyError)
    assert solve(objective, GRID, **options).status == js.Status.TOO_MANY_FAILURES
    licence["key"] = 1
    assert solve(objective, GRID, **options).x == options["x0"]


def test_a_point_of_integers_is_not_blamed_for_its_whole_batch():
    calls, best = [], {"n": 2, "m": 3, "steel": "b"}
    objective = counted(lambda p: 1 / (len(calls) > 1) * on_grid(p), calls, vectorized=True, catch=Exception)
    assert solve(objective, GRID, x0=best).x == best


def test_earlier_evaluations_must_meet_the_constraints_of_now():
    limit, given = js.Constraint(lambda x: x[0], low=2), Evaluations(np.ones((1, 3)), np.zeros(1))
    result = solve(js.host(sphere), constraints=limit, evaluations=given)
    assert result.success and result.x[0] >= 2


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (jnp.sum, {"keep_evaluations": True}, "jaxshade.host"),
        (js.host(np.sum), {"evaluations": [1, 2]}, "evaluations must be"),
        (js.host(np.sum), {"evaluations": Evaluations(np.ones((2, 3)), np.ones(3))}, "a row for each value"),
        (js.host(np.sum), {"constraints": js.Constraint("stress", high=1)}, "has_aux=True"),
        (
            js.host(lambda x: (0, {"a": 1})),
            {"constraints": js.Constraint("b", high=1), "has_aux": True},
            "keys",
        ),
    ],
)
def test_bad_arguments(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(fun, **options)


def with_outputs(x):
    return ((x - 1) ** 2).sum(), {"corner": x[:2], "unread": x}


CORNER = {"corner": js.Constraint("corner", low=2)}


@pytest.mark.parametrize("workers", [1, 2, map])
def test_one_call_gives_the_value_and_the_constraints(workers):
    calls = []
    result = solve(counted(with_outputs, calls, workers=workers), constraints=CORNER, has_aux=True)
    apart = solve(js.host(sphere), constraints=js.Constraint(lambda x: x[:2], low=2))
    assert result.success and result.fun == apart.fun
    np.testing.assert_array_equal(result.constraints["corner"].value, apart.x[:2])
    # Eight measure the constraints, one looks for their rounding, and two tell which are active.
    assert workers != 1 or len(calls) == 400 + 8 + 1 + 2


def test_such_a_call_may_fail_or_be_barred():
    def simulate(x):
        assert x[2] >= 0
        return with_outputs(x) if x[1] < 4 else 1 / 0

    limits = CORNER | {"mesh": js.Constraint(lambda x: x[2], low=0, keep_feasible=True)}
    objective = js.host(simulate, catch=ZeroDivisionError)
    result = solve(objective, constraints=limits, has_aux=True, keep_evaluations=True)
    x = result.evaluations.x
    assert result.success and result.nfailed == np.sum((x[:, 1] >= 4) & (x[:, 2] >= 0)) > 0
    assert list(result.evaluations.feasible) == list((x >= [2, 2, 0]).all(axis=1) & (x[:, 1] < 4))


@pytest.mark.slow
def test_a_jax_objective_may_give_its_constraints_too():
    assert solve(with_outputs, constraints=CORNER, has_aux=True, max_evals=2000).fun == pytest.approx(
        2, abs=1e-3
    )


@pytest.mark.slow
def test_a_costly_constraint_runs_on_its_workers_and_may_fail():
    def corner(x, parent):
        assert os.getpid() != parent
        return x[:2] if x[2] < 4 else 1 / 0

    limit = js.Constraint(js.host(corner, workers=2, catch=ZeroDivisionError), low=2)
    result = solve(
        js.host(lambda x, _: sphere(x)), args=(os.getpid(),), constraints=limit, keep_evaluations=True
    )
    assert result.success and min(result.x[:2]) >= 2
    assert result.nfailed == np.sum(result.evaluations.x[:, 2] >= 4) > 0


def rosenbrock(x):
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(), js.Constraint(lambda x: x @ x, high=1)], ids=["free", "constrained"])
def test_auto_fills_whole_batches_and_converges_in_few(limits):
    sizes = []
    objective = js.host(lambda x: sizes.append(len(x)) or rosenbrock(x), vectorized=True)
    result = js.minimize(objective, BOX, js.auto(batch_size=8), max_evals=800, constraints=limits)
    assert {size % 8 for size in sizes[:-1]} == {0}
    # The second is what SciPy's SLSQP finds.
    assert result.fun == pytest.approx(0.24492558 if limits else 0, abs=1e-6)


@pytest.mark.slow
def test_auto_takes_its_batches_from_the_workers_and_keeps_them_when_it_resumes(tmp_path):
    expected = js.minimize(js.host(rosenbrock), BOX, js.auto(batch_size=8), max_evals=800)
    with ThreadPoolExecutor(8) as threads:
        for number, objective in enumerate(
            [js.host(rosenbrock, False, 8, False), js.host(rosenbrock, False, threads)]
        ):
            options = {"max_evals": 800, "checkpoint": tmp_path / str(number)}
            js.minimize(objective, BOX, **options, **stop_after(200))
            np.testing.assert_array_equal(js.minimize(js.host(rosenbrock), BOX, **options).x, expected.x)
