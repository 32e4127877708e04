"""DE/rand/1/bin as one would write it in JAX, for comparison: ten members a variable, F = 0.5 and CR = 0.9."""

import functools

import jax
import jax.numpy as jnp
from objectives import BOUND

# The generations of one compiled call, after which progress is reported.
_SEGMENT = 37


def searcher(call):
    """A function that makes the call's runs, and returns their best values and all of their evaluations."""
    members, data = 10 * call.dim, call.data
    evaluate = jax.vmap(lambda x: call.function(x, *data))
    segments = max(1, (call.budget // members - 1) // _SEGMENT)

    def generation(state, _):
        key, points, values = state
        key, for_donors, for_mask, for_column = jax.random.split(key, 4)
        a, b, c = points[jax.random.randint(for_donors, (3, members), 0, members)]
        forced = jax.random.randint(for_column, (members, 1), 0, call.dim) == jnp.arange(call.dim)
        crossed = forced | (jax.random.uniform(for_mask, points.shape, jnp.float32) < 0.9)
        trials = jnp.where(crossed, a + 0.5 * (b - c), points).clip(-BOUND, BOUND)
        wins = (found := evaluate(trials)) <= values
        return (key, jnp.where(wins[:, None], trials, points), jnp.where(wins, found, values)), None

    @jax.jit
    @jax.vmap
    def begin(key):
        key, own = jax.random.split(key)
        points = jax.random.uniform(own, (members, call.dim), call.dtype, -BOUND, BOUND)
        return key, points, evaluate(points)

    advance = jax.jit(jax.vmap(functools.partial(jax.lax.scan, generation, length=_SEGMENT)))

    def search(progress):
        state = begin(jax.random.split(jax.random.key(0), call.runs))
        for done in range(1, segments + 1):
            state, _ = jax.block_until_ready(advance(state))
            progress(done / segments)
        return state[2].min(axis=1), call.runs * members * (1 + segments * _SEGMENT)

    return search
