"""Seeded sequences of generated calls, as a script, so that they run as users' do: the cache on, and float64 off.

python problems.py right SEED COUNT ALGORITHM...
python problems.py units SEED COUNT ALGORITHM...
"""

import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import jaxshade as js

DIM = 2
BOX = np.array([(-5.0, 5.0)] * DIM)
GLOBALS = {}


def bowl(xp, x, centre):
    return xp.sum((x - centre) ** 2)


def kinked(xp, x, centre):
    return xp.sum(xp.abs(x - centre))


def coupled(xp, x, centre):
    return xp.sum(xp.cumsum(xp.tanh(x - centre)) ** 2)


def looped(xp, x, centre):
    """A bowl again, by way of a loop and a linear solve."""
    if xp is np:
        return bowl(np, x, centre)
    matrix = np.eye(20) * 2
    product = jax.jit(lambda vector: matrix @ vector)
    half = jax.scipy.sparse.linalg.cg(product, jnp.ones(20))[0][0]
    return jax.lax.fori_loop(0, 2, lambda _, total: total + half * bowl(xp, x, centre), 0 * x[0])


@dataclasses.dataclass
class Model:
    shape: object
    centre: object

    def misfit(self, x):
        return self.shape(x, self.centre)


@jax.jit
def jitted(x):
    return GLOBALS["shape"](x, GLOBALS["centre"])


def by_name(shape, x, table, name):
    return shape(x, table[name])


KEPT = np.zeros(DIM)


def ways_to_pass(shape, table, name):
    """Each gives the objective and its args. All read `table[name]`, and some could read the other columns."""

    def from_globals(fun):
        GLOBALS.update(shape=shape, centre=table[name])
        return fun, ()

    def written_in_place():
        KEPT[:] = table[name]
        return lambda x: shape(x, KEPT), ()

    columns, place = list(table.values()), list(table).index(name)
    return [
        lambda: (functools.partial(by_name, shape), (table, name)),
        lambda: (lambda x, *given: shape(x, given[place]), tuple(columns)),
        lambda: (lambda x: shape(x, table[name]), ()),
        lambda: (Model(shape, table[name]).misfit, ()),
        lambda: (lambda x, model: model.misfit(x), (Model(shape, table[name]),)),
        lambda: from_globals(lambda x: GLOBALS["shape"](x, GLOBALS["centre"])),
        written_in_place,
        lambda: from_globals(jitted),
    ]


def check_right(random, algorithm):
    """`fun` is the plain function at `x`, and its minimum, for two problems that differ in little."""
    shape, offset = random.choice([bowl, kinked, coupled, looped]), random.choice([0, 1e6])
    table, on_host = dict(zip("abc", random.uniform(-3, 3, (3, DIM)), strict=True)), random.random() < 0.2
    way = random.integers(7 if on_host else 8)
    for name in random.permutation(list(table))[:2].tolist():
        fun, args = ways_to_pass(lambda x, c: offset + shape(np if on_host else jnp, x, c), table, name)[
            way
        ]()
        result = js.minimize(js.host(fun) if on_host else fun, BOX, algorithm, args=args, max_evals=4000)
        plain, case = shape(np, result.x, table[name]), (algorithm, shape.__name__, way, on_host, result)
        assert abs(result.fun - offset - plain) < 1e-8, case
        assert result.success and plain < 1e-2, case


def check_units(random, algorithm):
    """The nearest point to a centre on a circle, and on one side of a line, in any units."""
    centre, angle = random.uniform(2, 4, DIM), random.uniform(0.1, 0.4)
    of_x, (of_fun, of_circle, of_line) = 10 ** random.uniform(-12, 12, DIM), 10 ** random.uniform(-12, 12, 3)
    # The line holds the point on the circle at this angle, short of the centre's.
    expected = 2 * np.array([np.cos(angle), np.sin(angle)])
    for radius, is_feasible in ((2, True), (9, False)):
        circle = NonlinearConstraint(
            lambda x: of_circle * jnp.sum((x / of_x) ** 2), *[of_circle * radius**2] * 2
        )
        line = NonlinearConstraint(lambda x: of_line * x[1] / of_x[1], -np.inf, of_line * expected[1])
        result = js.minimize(
            lambda x: of_fun * bowl(jnp, x / of_x, centre),
            BOX * of_x[:, None],
            algorithm,
            constraints=[circle, line],
        )
        case = algorithm, of_x, of_fun, of_circle, of_line, result.x / of_x, expected, result
        assert result.success == is_feasible, case
        assert not is_feasible or np.allclose(result.x / of_x, expected, atol=1e-3), case


if __name__ == "__main__":
    kind, seed, count, *algorithms = sys.argv[1:]
    generator = np.random.default_rng(int(seed))
    for index in range(int(count)):
        {"right": check_right, "units": check_units}[kind](generator, algorithms[index % len(algorithms)])
    print("checked", count)
