"""A model that JAX cannot trace. Python evaluates it between the steps of the descents, and takes differences."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxshade.fitting import descents
from jaxshade.fitting.descents import Queue
from jaxshade.fitting.model import Model
from jaxshade.fitting.outputs import Outputs
from jaxshade.fitting.wrappers import AsObjective
from jaxshade.problem.host import Evaluator, Host
from jaxshade.problem.precision import Caller
from jaxshade.problem.variables.space import Space
from jaxshade.runtime.compiler import fetch


class HostModel(Model):
    def __init__(self, host: Host, args: tuple[Any, ...], space: Space, caller: Caller) -> None:
        if host.vectorized:
            raise ValueError(
                "A model is called for one set of parameters at a time, so it cannot be vectorized=True."
            )
        super().__init__(host.fn, args, space)
        self._host, self._caller = host, caller
        self._evaluator: Evaluator | None = None
        with self.opened():
            found = next(
                (each for point in self._probes if (each := self._returns(point[None])[0]) is not None), None
            )
        if found is None:
            raise ValueError(f"The model has failed at each of {len(self._probes)} points within the bounds.")
        self.outputs = Outputs.of(found)
        self.is_narrow = self.outputs.is_narrow

    def with_function(self, fun: Callable[..., Any]) -> Model:
        return HostModel(dataclasses.replace(self._host, fn=fun), (), self.space, self._caller)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """It owns the workers."""
        if self._evaluator is not None:
            yield
            return
        host = dataclasses.replace(self._host, fn=AsObjective(self.fun))
        with Evaluator(
            host, self.args, self.space, has_aux=True, within=self._caller.entered
        ) as self._evaluator:
            try:
                yield
                self._evaluator.confirm()
            finally:
                self._evaluator = None

    def values(self, points: np.ndarray) -> np.ndarray:
        values = np.full((len(points), self.outputs.size), np.nan)
        for row, found in enumerate(self._returns(points)):
            if found is not None:
                values[row] = self.outputs.vector(found, np)
        return values

    def _returns(self, points: np.ndarray) -> list[Any]:
        """For each point, what the model has returned, or None where the call has failed."""
        assert self._evaluator is not None
        found: list[Any] = [None] * len(points)
        for rows, piece in self._evaluator.evaluate(points):
            found[rows] = piece.aux
        return found

    def _run(self, queue: Queue) -> np.ndarray:
        shape, compiler = (self.lanes, self.space.box.dim, self.outputs.size), self._compiler
        count, queue, values, jacobian = (
            int(queue.count),
            compiler.placed(queue),
            np.zeros(shape[::2]),
            np.zeros(shape),
        )
        lanes = compiler.compile(descents.begin, (), queue, lanes=self.lanes)(queue)
        turn = compiler.compile(
            descents.turn, (self._limits, queue), lanes, values, jacobian, loss=self._loss
        )
        while (is_busy := fetch(lanes.task) < count).any():
            points = fetch(lanes.descents.trial).T[is_busy]
            values[is_busy], jacobian[is_busy] = self.stencil.linearize(np, self.values, points)
            lanes = jax.block_until_ready(turn(lanes, values, jacobian))
        return fetch(lanes.table)
