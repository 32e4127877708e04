"""The stepwise driver around a JAX objective that is compiled by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxshade.core.objective import Evaluation, Needs, Objective
from jaxshade.core.search import Search, searches_in
from jaxshade.ops.rows import as_row, first_row
from jaxshade.runtime.compiler import Executable
from jaxshade.runtime.packing import Packed, Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup
from jaxshade.runtime.stepwise import Held, Packs, Request, Stepwise, for_each_run

# Steps that are queued before Python looks at whether a search is over.
_QUEUED = 8


class JaxSteps(Stepwise):
    """Searches with the same needs share the objective's program. `is_exact` is as in `Fused`."""

    def __init__(self, setup: Setup, plan: Plan, *, is_exact: bool = False) -> None:
        self._is_exact, searches = is_exact, searches_in(setup.search)
        self._evaluate: list[Executable] = []

        def rows(search: Search) -> int:
            return max(own.traits.rows for own in searches if own.traits.needs == search.traits.needs)

        def told(search: Search, packing: Packing) -> Packing:
            block_size, needs = max(1, (plan.block_size or 1) // self.chunk_runs), search.traits.needs
            static: dict[str, Any] = {"packing": packing, "needs": needs, "block_size": block_size}
            program = self._compiler.compile(_evaluate, (self._placed.objective,), packing.shapes(), **static)
            self._evaluate.append(program)
            return program.returns.packing

        super().__init__(setup, plan, told, rows)

    def advance(self, runs: object, until: int, first_run: int = 0) -> tuple[Held, np.ndarray, np.ndarray]:
        held, traits, steps = self.ask(runs), self.setup.search.traits, 0
        while True:
            places, nfev = held.progress
            if not (is_due := (places >= 0) & (nfev < until)).any():
                return held, nfev, places < 0
            if self._is_exact or not steps:
                # So many steps all begin before `until`. As many again make the segment at most twice as long.
                steps = -int((nfev[is_due].min() - until) // (traits.rows + traits.gradient_cost))
            for _ in range(min(steps, _QUEUED)):
                held = self.tell(held, lambda place, request: self._evaluate[place].flat(*request))
            held = self.settled(held)


def _evaluate(
    objective: Objective, packs: Packs, *, packing: Packing, needs: Needs, block_size: int
) -> Packed:
    def of_run(request: Request) -> Evaluation:
        if not needs:
            points, keys = as_row((request.points, request.keys))
            return Evaluation(
                fitness=first_row(objective.evaluate_runs(points, request.count, block_size, keys))
            )
        evaluate = jax.jit(lambda: objective.evaluate_for(needs, request.points))
        return lax.cond(
            request.count > 0, evaluate, lambda: jax.tree.map(jnp.zeros_like, evaluate.eval_shape())
        )

    return Packed.of(for_each_run(of_run, packing.unpack(packs)))
