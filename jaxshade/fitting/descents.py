"""A queue of Levenberg-Marquardt descents, of which a fixed number are under way at a time.

Descents differ tenfold in length, so a lane takes the next one from the queue as soon as its own has ended.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.fitting.losses import misfit
from jaxshade.methods import levenberg_marquardt
from jaxshade.methods.levenberg_marquardt import Descents
from jaxshade.ops.devices import Form, form, repeat_while
from jaxshade.ops.linalg import matmul
from jaxshade.pytree import state

# The steps that a GPU makes between two looks at whether the queue is empty.
_BURST = 8


class Precision(NamedTuple):
    """When a descent ends, and the damping with which it begins."""

    tol: float
    most_steps: int
    damping: float


class Queue(NamedTuple):
    """A row for each descent, of which the first `count` are real. `held` marks the variables that stay at `start`."""

    start: Any
    held: Any
    incumbent: Any
    y: Any
    weights: Any
    count: Any
    #: A `Precision` as an array.
    precision: Any


class Ends(NamedTuple):
    """Where descents have ended. Costs within a few times `slack` of each other are level."""

    x: Any
    cost: Any
    slack: Any
    is_converged: Any

    @staticmethod
    def of_table(table: np.ndarray) -> "Ends":
        return Ends(table[:, :-3], table[:, -3], table[:, -2], table[:, -1] > 0)

    @staticmethod
    def joined(several: list["Ends"]) -> "Ends":
        return Ends(*map(np.concatenate, zip(*several, strict=True)))

    def are_level_with_first(self) -> np.ndarray:
        return np.abs(self.cost - self.cost[0]) <= 10 * self.slack

    def at(self, rows: Any) -> "Ends":
        return Ends(*(each[rows] for each in self))


@state
class Lanes:
    """`task` is each lane's row of the queue, and `table` has the `Ends` so far in those rows."""

    descents: Descents
    task: Array
    taken: Array
    table: Array

    def is_busy(self, queue: Queue) -> Array:
        return self.task < queue.count


def begin(queue: Queue, lanes: int) -> Lanes:
    rows, dim = queue.start.shape
    return Lanes(
        descents=levenberg_marquardt.init(queue.start[:lanes].T, queue.precision[2]),
        task=jnp.arange(lanes, dtype=jnp.int32),
        taken=jnp.int32(lanes),
        table=jnp.zeros((rows, dim + 3), queue.start.dtype),
    )


def turn(limits: Any, queue: Queue, lanes: Lanes, values: Array, jacobian: Array, *, loss: str) -> Lanes:
    """One step of each lane, given the model's (lanes, N) values and (lanes, D, N) Jacobian at its trial."""

    def own(rows: Array, task: Array = lanes.task) -> Array:
        return jnp.take(rows, task, axis=0, mode="clip")

    cost, residual, slope = misfit(loss, jnp, values, own(queue.y), own(queue.weights))
    columns = jnp.concatenate(
        [jnp.where(slope[:, None] > 0, slope[:, None] * jacobian, 0), residual[:, None]], axis=1
    )
    products = matmul(columns, columns.transpose(0, 2, 1)).transpose(1, 2, 0)
    cost = products[-1, -1] if loss == "squares" else jnp.sum(cost, axis=1)
    is_held, last, (tol, most_steps, damping) = own(queue.held).T, lanes.descents, queue.precision
    lower, upper = (jnp.where(is_held, last.x, side[:, None]) for side in limits)
    now = levenberg_marquardt.tell(last, cost, products[:-1], lower, upper, tol, own(queue.incumbent))

    has_ended = (now.is_converged | (now.steps >= most_steps.astype(jnp.int32))) & lanes.is_busy(queue)
    numbers = [each.astype(cost.dtype)[None] for each in (now.cost, now.slack, now.is_converged)]
    rows = jnp.where(has_ended, lanes.task, len(lanes.table))
    table = lanes.table.at[rows].set(jnp.concatenate([now.x, *numbers]).T, mode="drop")
    places = lanes.taken + jnp.cumsum(has_ended, dtype=jnp.int32)
    task = jnp.where(has_ended, places - 1, lanes.task)
    # The first evaluation replaces the old quadratic, so only the small arrays are reset.
    fresh = replace(levenberg_marquardt.init(own(queue.start, task).T, damping), quadratic=now.quadratic)
    descents = jax.tree.map(
        lambda new, old: old if new is old else jnp.where(jnp.broadcast_to(has_ended, new.shape), new, old),
        fresh,
        now,
    )
    return Lanes(descents=descents, task=task, taken=places[-1], table=table)


def run(linearize: Callable[[Array], Any], limits: Any, queue: Queue, *, loss: str, lanes: int) -> Array:
    """The table of `Ends`, for a model that gives its values and Jacobians at rows of points."""

    def step(each: Lanes) -> Lanes:
        return turn(limits, queue, each, *linearize(each.descents.trial.T), loss=loss)

    burst = _BURST if form() is Form.GPU else 1
    return repeat_while(lambda each: each.is_busy(queue).any(), step, begin(queue, lanes), burst).table
