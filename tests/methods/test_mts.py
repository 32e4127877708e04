import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade.core.bounds import as_box
from jaxshade.methods.mts import Mts


def plain_mts(fun, x, order, lower, upper):
    """The rule with a real sort, yielding each point that it tries. Coordinates that failed go last."""
    value, steps, gains = fun(x), np.full(len(x), 0.2 * (upper - lower)), np.zeros(len(x))
    failed = []

    def probe(j):
        nonlocal x, value
        for move in (-steps[j], steps[j] / 2):
            tried = x.copy()
            tried[j] = np.clip(x[j] + move, lower, upper)
            yield tried
            if fun(tried) <= value:
                break
        gains[j] = max(value - fun(tried), 0)
        if gains[j]:
            x, value = tried, fun(tried)
        else:
            steps[j] /= 2

    for j in order:
        yield from probe(j)
    order, position = sorted(order, key=lambda j: -gains[j]), 0
    while True:
        j, following = order[position], (position + 1) % len(x)
        yield from probe(j)
        if not gains[j]:
            failed.append(j)
            position = following
        elif gains[j] < gains[order[following]]:
            order = sorted(order, key=lambda k: (-gains[k], k in failed and order.index(k) < position))
            failed.clear()


@pytest.mark.parametrize("seed", range(4))
def test_it_tries_the_points_of_the_plain_rule(seed):
    rng = np.random.default_rng(seed)
    matrix, x, order = np.eye(7) + 0.4 * rng.normal(size=(7, 7)), rng.uniform(-5, 5, 7), rng.permutation(7)
    matrix[:, 3] = 0  # a coordinate whose probes tie

    def fun(x):
        return np.sum((matrix @ (x - 4)) ** 2)

    mts = jax.device_put(Mts.in_box(as_box([(-5, 5)] * 7), 0.2))
    state = mts.start(jnp.asarray(x), fun(x), mts.first_steps, jnp.asarray(order))
    for _, expected in zip(range(400), plain_mts(fun, x, order, -5, 5), strict=False):
        np.testing.assert_array_equal(state.point, expected)
        state = tell(mts, state, fun(expected))
    assert state.value == fun(np.asarray(state.x)) < fun(x)


tell = jax.jit(Mts.tell)


def sphere(x, centre):
    return jnp.where(x[0] < 0, jnp.nan, jnp.sum((x - centre) ** 2))


def test_under_vmap_it_leaves_nan_spends_its_budget_and_reports_failure():
    def solve(x0, centre, seed):
        return js.mts_ls1(sphere, x0, [(-5, 5)] * 3, args=(centre,), max_evals=700, seed=seed)

    x0 = jnp.array([[4, 4, 4], [-0.5, 4, 4], [1, 1, 1], [0, 0, 0], [9, 0, 0.0]])
    result = jax.jit(jax.vmap(solve))(x0, jnp.array([7, 1.1, 1, jnp.nan, 1]), jnp.arange(5))
    np.testing.assert_allclose(result.x[:3], np.outer([5, 1.1, 1], np.ones(3)), atol=1e-9)
    assert result.nfev.tolist() == [700] * 4 + [0] and result.success.tolist() == [True] * 3 + [False] * 2
    assert result.status[3:].tolist() == [js.LocalStatus.NOT_FINITE, js.LocalStatus.BAD_INPUT]


def test_a_host_function_sees_only_points_of_a_tiny_float32_pytree_box():
    seen = []

    def fun(x):
        seen.append([x["a"], x["b"]])
        return abs(x["a"] * 1e20 - 0.3) + x["b"]

    bounds = js.Bounds({"a": np.float32(0), "b": np.float32(2)}, {"a": np.float32(1e-20), "b": np.float32(2)})
    result = js.mts_ls1(js.host(fun), {"a": 0.0, "b": 2.0}, bounds, max_evals=150)
    # Thirteen more calls show whether float32 has spoilt the answer.
    assert len(seen) - 13 == result.nfev == 150 and seen[0] == [0, 2] and result.fun.dtype == np.float32
    assert np.all((np.array(seen) >= [0, 2]) & (np.array(seen) <= np.float32([1e-20, 2])))
    assert result.x["a"] * 1e20 == pytest.approx(0.3, abs=1e-5)


def test_a_step_that_has_shrunk_to_nothing_starts_afresh():
    seen = []
    js.mts_ls1(js.host(lambda x: seen.append(x[0]) or 1.0), [0.0], [(-100, 100)], max_evals=60)
    np.testing.assert_array_equal(seen[:60], [0, *(-40 / 2.0 ** np.arange(56)), -40, -20, -10])


def test_it_needs_a_sensible_step():
    with pytest.raises(ValueError, match="share of the box"):
        js.mts_ls1(jnp.sum, [0.0], [(0, 100)], first_step=20)
