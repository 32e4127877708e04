"""A function is known by its trace: nothing is stale, and new numbers compile nothing."""

import copy
import dataclasses
import functools
import gc
import itertools
import pickle
import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.tracing import internals
from jaxshade.tracing import trace as tracing

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)]
SETTINGS = {"c": 0.0}
BUFFER = np.zeros(300_000)
MODULE = types.ModuleType("settings")


class Model:
    shared = 0

    def __init__(self):
        self._c, self.rows = 0, [[0.0]]

    def loss(self, x):
        return (x[0] - self._c) ** 2

    def __call__(self, x):
        return (x[0] - self.rows[0][0]) ** 2


MODEL = Model()


def helper():
    return SETTINGS["c"]


def step(total, x):
    return total + (x - SETTINGS["c"]) ** 2, None


def branch(x):
    return (x[0] - SETTINGS["c"]) ** 2


def squared_distance(c, x):
    return (x - c) ** 2


def set_everywhere(c):
    SETTINGS["c"] = MODULE.c = BUFFER[150_000] = MODEL.rows[0][0] = float(c)
    MODEL._c = Model.shared = c
    globals()["rebound"] = lambda: c


WAYS = {
    "a global dict": (lambda x: (x[0] - SETTINGS["c"]) ** 2,),
    "a helper": (lambda x: (x[0] - helper()) ** 2,),
    "a helper that is defined again": (lambda x: (x[0] - rebound()) ** 2,),  # noqa: F821
    "a module": (lambda x: (x[0] - MODULE.c) ** 2,),
    "a class": (lambda x: (x[0] - Model.shared) ** 2,),
    "a private integer of a method's object": (MODEL.loss,),
    "a list in a callable object": (MODEL,),
    "an object in args": (lambda x, model: model.loss(x), MODEL),
    "a partial": (functools.partial(Model.loss, MODEL),),
    "within a large array": (lambda x: (x[0] - jnp.sum(BUFFER)) ** 2,),
    "within a large array in args": (lambda x, data: (x[0] - data[150_000]) ** 2, BUFFER),
    "the body of a scan": (lambda x: jax.lax.scan(step, 0.0, x)[0],),
    "a branch": (lambda x: jax.lax.cond(x[0] > -9, branch, jnp.sum, x),),
    "a checkpointed function": (lambda x: jax.checkpoint(branch)(x),),
    "a loop": (
        lambda x: jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, branch(x)), (0, 0.0))[1],
    ),
    "a callback made anew": (
        lambda x: jax.pure_callback(
            functools.partial(squared_distance, helper()), x, x, vmap_method="expand_dims"
        ),
    ),
}


def by_minimize(fun, *args):
    return js.minimize(fun, BOX, "jso", args=args, max_evals=1500).x


def by_steps(fun, *args):
    solver = js.solver("jso:population_size=10", BOX, max_evals=300)
    state = solver.init(0)
    while not solver.done(state):
        state = solver.step(state, fun, *args)
    return solver.result(state).x


ENTRIES = {
    "minimize": by_minimize,
    "polish": lambda fun: js.minimize(fun, BOX, "jso", max_evals=40, polish=True, polish_share=0.5).x,
    "vmap": lambda fun: jax.vmap(lambda seed: js.minimize(fun, BOX, "jso", max_evals=1500, seed=seed).x)(
        np.arange(2)
    ),
    "solver": by_steps,
    "lbfgsb": lambda fun: js.lbfgsb(fun, [0.0], BOX).x,
    "a given gradient": lambda fun: js.lbfgsb(fun, [0.0], BOX, jac=jax.grad(fun)).x,
    "mts_ls1": lambda fun: js.mts_ls1(fun, [0.0], BOX).x,
    "a constraint": lambda fun: (
        js.minimize(jnp.sum, BOX, "jso", constraints=NonlinearConstraint(fun, -1, 1e-8), max_evals=1500).x
    ),
}


def check_follows_the_data(solve, compilations):
    set_everywhere(1)
    np.testing.assert_allclose(solve(), 1, atol=1e-2)
    set_everywhere(3)
    with compilations() as compiled:
        found = solve()
    np.testing.assert_allclose(found, 3, atol=1e-2)
    assert not compiled


@pytest.mark.parametrize("way", WAYS)
def test_new_data_give_the_new_answer_and_compile_nothing_however_they_are_held(way, compilations):
    check_follows_the_data(lambda: js.mts_ls1(WAYS[way][0], [0.0], BOX, args=WAYS[way][1:]).x, compilations)


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_same_at_every_entry_with_a_lambda_made_anew(entry, compilations):
    check_follows_the_data(lambda: ENTRIES[entry](lambda x: MODEL.loss(x)), compilations)


def test_a_column_of_a_data_frame(compilations):
    frame = pytest.importorskip("pandas").DataFrame({"c": [0.0] * 200})

    def solve():
        frame.loc[100, "c"] = SETTINGS["c"]
        return by_minimize(lambda x, frame: (x[0] - frame["c"].to_numpy().sum()) ** 2, frame)

    check_follows_the_data(solve, compilations)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_an_array_that_jax_has_narrowed_before_is_read_anew(shape, float32_only):
    data = np.zeros(shape)

    def add(total, x):
        return total + jnp.sum((x - data) ** 2), None

    users_own = jax.jit(lambda x: x * data)
    for c in (1, 3):
        data[...] = c
        users_own(1.0)
        for fun in (lambda x: add(0.0, x[0])[0], lambda x: jax.lax.scan(add, 0.0, x)[0]):
            np.testing.assert_allclose(js.mts_ls1(fun, [0.0], BOX).x, c, atol=1e-3)


def test_a_custom_derivative_is_not_stale():
    @jax.custom_jvp
    def fun(x):
        return jnp.sum(x**2)

    fun.defjvp(lambda x, dx: (fun(*x), jnp.sum(2 * (x[0] - SETTINGS["c"]) * dx[0])))
    for c in (0, 1):
        set_everywhere(c)
        assert (js.lbfgsb(fun, [1.0], BOX).nit == 0) == c  # with c = 1 the start seems to have no slope


def test_functions_that_differ_in_more_than_numbers_are_kept_apart():
    for fun, expected in [
        (lambda x: (x[0] - 1) ** 2.0 + x[1] ** 2, [1, 0]),
        (lambda x: (x[1] - 1) ** 2.0 + x[0] ** 2, [0, 1]),
        (lambda x: (x[1] - 1) ** 3.0 + x[0] ** 2, [0, -5]),
        (lambda x: (x[1] + 1) ** 2.0 + x[0] ** 2, [0, -1]),
    ]:
        np.testing.assert_allclose(js.mts_ls1(fun, [0.3, 0.3], BOX * 2).x, expected, atol=1e-6)


def test_a_program_computes_what_its_function_does():
    def everything(x, table, key):
        total, rows = jax.lax.scan(lambda c, row: (c * 0.5 + row @ x, c), 1.0, table, reverse=True, unroll=2)
        count = jax.lax.while_loop(lambda n: n * x[0] < 7, lambda n: n + 2, 1)
        chosen = jax.lax.switch(count % 3, [lambda: x * 2, lambda: x[::-1], lambda: jnp.sort(x) // 0.3])
        solved = jnp.linalg.solve(table[:3] + np.eye(3), x).at[1].add(4)
        noise = jax.random.normal(key, (3,)) + jax.random.uniform(jax.random.key(5))
        return {"a": total + rows, "b": (count, chosen * jax.nn.relu(solved) + noise), "c": 2.5}

    args = np.random.default_rng(0).normal(size=(5, 3)), jax.random.key(1)
    points = np.random.default_rng(1).uniform(0.5, 2, (4, 3))
    traced = tracing.Call(everything, args, (points[0],)).trace("It").traced
    expected = jax.jit(jax.vmap(lambda x: everything(x, *args)))(points)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-12), jax.vmap(traced)(points), expected
    )


def test_the_traces_that_jax_keeps_are_dropped_in_time(monkeypatch):
    monkeypatch.setattr(internals, "_MOST_STEPS_KEPT", 20)

    def traces_held():
        for _ in range(40):
            tracing.Call(WAYS["a loop"][0], (), (np.zeros(1),)).trace("It")
        gc.collect()
        return sum(isinstance(each, jax.extend.core.Jaxpr) for each in gc.get_objects())

    before = traces_held()
    assert traces_held() < before + 40


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def with_schedules(f, size=None):
    recipe = js.jso(
        f_min=f, f_max=f, population_size=lambda dim: 12, **({"population_schedule": size} if size else {})
    )
    return js.minimize(valley, BOX * 3, recipe, max_evals=300)


def test_schedules_follow_their_data(compilations):
    def solve(c):
        SETTINGS["c"] = c
        return with_schedules(lambda t: SETTINGS["c"], lambda t, initial: initial * (1 - SETTINGS["c"] * t))

    first = solve(0.1)
    with compilations() as compiled:
        second = solve(0.6)
    assert not compiled
    assert first.nit < second.nit
    swept = jax.vmap(solve)(np.array([0.1, 0.6]))
    np.testing.assert_allclose(swept.x, np.stack([first.x, second.x]), rtol=1e-6)


@pytest.mark.slow
def test_a_schedule_gives_what_its_literal_value_does():
    for value in (0.1, 0.6):
        SETTINGS["c"] = value
        np.testing.assert_allclose(with_schedules(lambda t: helper()).x, with_schedules(value).x, rtol=1e-6)


def test_an_optimizer_follows_its_data(compilations):
    def solve():
        optimizer = optax.sgd(lambda count: 0.5 if SETTINGS["c"] == 3 else 0.0)
        return js.minimize(
            lambda x: (x[0] - 2) ** 2, BOX, "jso", polish=optimizer, max_evals=20, polish_share=0.5
        ).fun

    set_everywhere(1)
    assert solve() > 1e-6
    set_everywhere(3)
    with compilations() as compiled:
        assert float(solve()) < 1e-20
    assert not compiled


GENERATOR, COUNTER = np.random.default_rng(0), itertools.count()


def noisy_step(total, x):
    return total + x**2 + GENERATOR.normal(), None


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] ** 2 + np.random.normal(),
        lambda x: jnp.sum((x - GENERATOR.normal(size=1)) ** 2),
        lambda x: jnp.sum((x - jnp.arange(99.0)[GENERATOR.choice(99, 9)]) ** 2),
        lambda x: x[0] ** 2 * random.random(),
        lambda x: x[0] ** 2 + jax.random.normal(jax.random.key(next(COUNTER))),
        lambda x: jax.lax.scan(noisy_step, 0.0, x)[0],
        lambda x: (x[0] - jnp.arange(1e6)[(start := random.randrange(999_000)) : start + 9]).sum() ** 2,
        lambda x: (x[0] - jnp.arange(1e6)[random.randrange(999_000)]) ** 2,
    ],
)
@pytest.mark.parametrize("entry", ["minimize", "solver", "lbfgsb", "mts_ls1", "a constraint"])
def test_noise_that_a_trace_would_freeze_is_refused(fun, entry):
    with pytest.raises(ValueError, match=r"other numbers each time.*jaxshade\.host"):
        ENTRIES[entry](fun)


def test_numbers_that_differ_but_do_not_reach_the_value_are_no_noise():
    def counting(x):
        jax.debug.callback(lambda count: None, next(COUNTER))
        return checkify.checkify(lambda x: (x[0] - 2) ** 2, checkify.float_checks)(x)[1]

    np.testing.assert_allclose(js.lbfgsb(counting, [0.0]).x, 2)


@pytest.mark.parametrize("entry", ["minimize", "polish", "lbfgsb"])
def test_an_array_cached_within_the_trace_serves_one_call_and_is_then_named(entry):
    centre = functools.cache(lambda: 2 * jnp.ones(()))
    np.testing.assert_allclose(ENTRIES[entry](lambda x: (x[0] - centre()) ** 2), 2, atol=1e-2)
    with pytest.raises(RuntimeError, match="made and kept while JAX traced it"):
        ENTRIES[entry](lambda x: (x[0] - centre()) ** 2)


def test_a_solver_with_a_traced_schedule_can_be_pickled_and_copied():
    recipe = js.jso(population_size=10, f_max=lambda t: jnp.where(t < 0.5, 0.1 + t**2, 1))
    solver = js.solver(recipe, BOX, max_evals=300)
    state = solver.step(solver.init(0), jnp.sum)
    for twin in (pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver)):
        assert jax.tree.structure(twin) == jax.tree.structure(solver)
        np.testing.assert_array_equal(twin.ask(state)[0], solver.ask(state)[0])


def test_data_that_are_drawn_once_on_first_use_are_no_noise():
    @dataclasses.dataclass
    class Lazy:
        c: float = 0.0

        def __call__(self, x):
            c, self.c = self.c, 2.0
            return (x[0] - c) ** 2

    np.testing.assert_allclose(by_minimize(Lazy()), 2, atol=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2,
        lambda x: x[-3],
        lambda x: sum((2 * x)[i] for i in range(3)),
        lambda x: x[np.array([0, 2])].sum(),
        lambda x: x[jnp.arange(3)].sum(),
        lambda x: x.reshape(1, 2)[:, 2].sum(),
        lambda x: jax.jit(lambda y: y[..., 2])(x),
        lambda x: jax.lax.scan(lambda total, _: (total + x[2], None), 0.0, length=3)[0],
    ],
)
def test_an_index_beyond_the_bounds_is_an_error(fun):
    for search in (
        lambda: js.minimize(fun, BOX * 2, "jso"),
        lambda: js.minimize(jnp.sum, BOX * 2, "jso", constraints=NonlinearConstraint(fun, 0, 1)),
        lambda: js.lbfgsb(fun, np.zeros(2)),
        lambda: (solver := js.solver("jso", BOX * 2)).step(solver.init(0), fun),
    ):
        with pytest.raises(ValueError, match=r"index (2|-3), which is out of range for an axis of size 2"):
            search()


def test_an_index_beyond_the_data_is_a_warning_and_one_with_a_mode_is_meant():
    with pytest.raises(ValueError, match="index 3"):
        js.mts_ls1(lambda x, data, i: x[0] * data[i].sum(), [0.0], BOX, args=(np.ones(3), np.array([3])))
    assert js.mts_ls1(lambda x: x.at[5].get(mode="clip") + x[-1], [0.0], BOX).x == -5
