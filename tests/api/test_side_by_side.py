"""Calls that run side by side neither disturb each other unnoticed, nor draw the same random numbers."""

import copy
import functools
import itertools
import multiprocessing
import os
import random
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.scipy import differential_evolution

BOX = [(-5, 5)] * 3
POINTS = np.linspace(0, 1, 60).reshape(20, 3)
RACE = "while calls ran side by side.*race"


def sphere(x):
    return np.sum((x - 1) ** 2, axis=-1)


def solve(objective, **options):
    return js.minimize(objective, BOX, **{"algorithm": "jso", "max_evals": 400} | options)


class Model:
    def misfit(self, x):
        self.params = x
        time.sleep(0.001)
        return sphere(self.params)


def test_an_objective_with_state_is_right_on_processes_and_an_error_on_threads():
    result = solve(js.host(Model().misfit, workers=2))
    assert result.fun == sphere(np.asarray(result.x)) == solve(js.host(sphere)).fun
    with pytest.raises(RuntimeError, match=RACE) as caught:
        solve(js.host(Model().misfit, workers=2, processes=False))
    assert not hasattr(caught.value, "result")


def through_a_file(x, path):
    np.save(draft := path.with_name(f"{os.getpid()}.npy"), x)
    draft.replace(path)
    time.sleep(0.005)
    return sphere(np.load(path))


def in_batches(objective, args=()):
    with objective.batches(3, args) as evaluate:
        return evaluate(POINTS)


@pytest.mark.parametrize(
    "search",
    [
        lambda fun, args: solve(fun, args=args, runs=2),
        lambda fun, args: js.lbfgsb(fun, np.array([2.0, 3, 4]), BOX, args=args),
        lambda fun, args: differential_evolution(fun.fn, BOX, args, workers=2, updating="deferred"),
    ],
    ids=["minimize", "lbfgsb", "drop-in"],
)
@pytest.mark.slow
def test_a_shared_file_is_an_error(search, tmp_path):
    with pytest.raises(RuntimeError, match=RACE):
        search(js.host(through_a_file, workers=2), (tmp_path / "input.npy",))


def mixing_up(victims):
    """A map whose calls with these numbers get the result of the next call, unless they are alone."""
    numbers = itertools.count()

    def workers(call, inputs):
        results = [call(each) for each in inputs]
        return [
            following if next(numbers) in victims else result
            for result, following in zip(results, [*results[1:], results[-1]], strict=True)
        ]

    return workers


@pytest.mark.parametrize(("victim", "most_calls"), [(7, 60), (100, 600), (700, 1020)])
def test_one_mixed_up_call_is_found_though_the_best_point_is_right(victim, most_calls):
    calls = []
    with pytest.raises(RuntimeError, match=RACE):
        solve(js.host(lambda x: calls.append(x) or sphere(x), workers=mixing_up({victim})), max_evals=1000)
    assert len(calls) < most_calls


@pytest.mark.parametrize("start", [2.0, 2.5])
@pytest.mark.parametrize("victim", [1, 6, 10])
def test_a_race_between_finite_differences_is_found(victim, start):
    objective = js.host(lambda x: sphere(x * [1, 2, 3]) ** 2, workers=mixing_up({victim}))
    with pytest.raises(RuntimeError, match=RACE):
        js.lbfgsb(objective, np.array([start, 3, 4]), BOX)


def test_the_best_point_of_each_run_is_checked_with_few_calls():
    calls = []
    result = solve(js.host(lambda x: calls.append(tuple(x)) or sphere(x), workers=map), runs=3)
    assert all(calls.count(tuple(x)) == 2 for x in np.asarray(result.x))
    assert len(calls) <= result.nfev.sum() + 8


def test_a_constraint_that_reads_what_the_objective_left_is_an_error_on_processes():
    model = Model()
    model.params = np.ones(3)
    limit = NonlinearConstraint(lambda x: model.params[0], 2, np.inf)
    with pytest.raises(RuntimeError, match="violation of the constraints"):
        solve(js.host(model.misfit, workers=2), constraints=limit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e10)])
@pytest.mark.slow
def test_units_and_rounding_decide_nothing(scale, offset, dtype):
    rng = np.random.default_rng(0)

    def fun(x):
        return scale * (sphere(x.astype(float)) + 1e-15 * rng.normal()) + offset

    bounds = js.Bounds(np.full(3, -5, dtype), np.full(3, 5, dtype))
    with warnings.catch_warnings(action="ignore"):
        js.minimize(js.host(fun, workers=map), bounds, "jso", max_evals=3000)
        with pytest.raises(RuntimeError, match=RACE):
            js.minimize(js.host(fun, workers=mixing_up({7})), bounds, "jso", max_evals=3000)


def test_a_huge_penalty_hides_no_race():
    def fun(x):
        return sphere(x) if x[0] > 3 else 1e30

    with pytest.raises(RuntimeError, match=RACE):
        solve(js.host(fun, workers=mixing_up(range(200, 400))))


@pytest.mark.parametrize("fun", [lambda x: np.floor(x[0]), lambda x: np.nan if x[0] < 0 else np.inf])
def test_a_plateau_is_no_race(fun):
    solve(js.host(fun, workers=map))


@pytest.fixture(
    scope="module",
    params=[2, pytest.param("executor", marks=pytest.mark.slow), pytest.param("map", marks=pytest.mark.slow)],
)
def workers(request):
    if request.param == 2:
        yield 2
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) if request.param == "executor" else context.Pool(2) as pool:
        yield pool if request.param == "executor" else pool.map


GENERATOR = np.random.default_rng(0)


def normal_pair_begun():
    generator = np.random.RandomState(0)
    generator.normal()
    return generator


SOURCES = {
    "Generator": lambda: np.random.default_rng(0).random,
    "RandomState": lambda: normal_pair_begun().normal,
    "Random": lambda: functools.partial(random.Random.random, random.Random(0)),
    "spawned": lambda: functools.partial(from_a_child, np.random.default_rng(0)),
    "globals": lambda: from_globals,
}


def from_a_child(generator):
    return generator.spawn(1)[0].random()


def from_globals():
    return GENERATOR.random(), np.random.rand(), random.random()


def logs_a_draw(x, draw, folder):
    with open(folder / str(os.getpid()), "a") as file:
        print(*np.ravel(draw()), file=file, sep="\n")
    return sphere(x)


def seeds_the_globals(x):
    np.random.seed(0)
    random.seed(0)
    return sphere(x) + np.random.rand() + random.random()


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.slow
def test_no_draw_is_repeated_in_two_noisy_searches(source, workers, tmp_path):
    args = SOURCES[source](), tmp_path
    for _ in range(2):
        in_batches(js.host(seeds_the_globals, workers=workers))
        solve(js.host(logs_a_draw, workers=workers), args=args, noisy=True, max_evals=200)
    draws = [line for file in tmp_path.iterdir() for line in file.read_text().split()]
    assert len(set(draws)) == len(draws) >= 400


def measured(x, generator):
    return sphere(x) + generator.random()


def test_undeclared_noise_is_an_error_but_for_a_loop_of_ones_own(workers):
    objective, args = js.host(measured, workers=workers), (np.random.default_rng(0),)
    with pytest.raises(RuntimeError, match="noisy=True"):
        solve(objective, args=args)
    assert len(set(np.round(in_batches(objective, args) - sphere(POINTS), 12))) == len(POINTS)


def spawning(x, sequence):
    return sphere(x) + np.random.default_rng(sequence.spawn(1)[0]).normal()


def copying_map(function, items):
    return [copy.deepcopy(function)(item) for item in items]


@pytest.mark.parametrize("workers", [copying_map, pytest.param(2, marks=pytest.mark.slow)])
def test_noise_that_workers_would_repeat_is_an_error(workers):
    objective, args = js.host(spawning, workers=workers), (np.random.SeedSequence(0),)
    with pytest.raises(RuntimeError, match="same noise"):
        solve(objective, args=args, noisy=True)
    with pytest.raises(RuntimeError, match="same noise"):
        in_batches(objective, args)


def test_noise_of_two_levels_is_not_taken_for_a_race():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        in_batches(js.host(lambda x, rng: sphere(x) + rng.integers(2), workers=map), (rng,))


def seeded_anew(x, generator):
    generator.seed(0)
    return sphere(x) + generator.rand()


def from_a_copy(x, generator):
    return sphere(x) + copy.deepcopy(generator).rand()


@pytest.mark.parametrize("fun", [seeded_anew, from_a_copy])
def test_fixed_noise_stays_fixed(fun, workers):
    objective, args = js.host(fun, workers=workers), (np.random.RandomState(0),)
    noise = np.random.RandomState(0).rand()
    np.testing.assert_array_equal(in_batches(objective, args), sphere(POINTS) + noise)
    result = solve(objective, args=args, noisy=fun is seeded_anew, max_evals=200)
    assert result.fun == pytest.approx(sphere(np.asarray(result.x)) + noise)
