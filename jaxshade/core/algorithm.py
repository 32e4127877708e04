"""An algorithm: settings that build a search for a given problem."""

import dataclasses
from collections.abc import Callable

from jaxshade.core.bounds import Box
from jaxshade.core.convergence import StopRule
from jaxshade.core.objective import Integrality
from jaxshade.core.search import Search
from jaxshade.core.settings import Configurable


@dataclasses.dataclass(frozen=True)
class Context:
    """What an algorithm must know to build its search.

    Attributes:
        max_evals: The budget to size it for. In a chain it may get more, and after a restart less.
        given_rows: The size of a population that was passed as `x0`.
        is_differentiable: Tells whether autodiff can give the objective's gradient, which takes a trace.
        follows: Whether it starts from what another search has found.
        stop_rules: What ends a population early, besides the task's tolerances.
        patience: If set, a local search ends after so many iterations without a gain.
        count_constraints: Tells how many values the constraints have, which takes a trace too.
        noisy: Whether its search will be told means of noisy values.
        is_unrolled: Tells whether the user's code has very many operations in one stretch, as a Python loop leaves.
        is_sized_as_released: Whether it must hold the state in a checkpoint of 0.2.0.
        workers: How many points of one run can be evaluated at the same time, by a host objective's workers.
    """

    box: Box
    max_evals: int
    given_rows: int | None = None
    is_differentiable: Callable[[], bool] = lambda: False
    follows: bool = False
    stop_rules: tuple[StopRule, ...] = ()
    patience: int | None = None
    integers: Integrality | None = None
    count_constraints: Callable[[], int] = lambda: 0
    noisy: bool = False
    is_unrolled: Callable[[], bool] = lambda: False
    is_sized_as_released: bool = False
    workers: int = 1


class Algorithm(Configurable):
    """What `minimize` takes as its `algorithm`. Subclasses are frozen dataclasses of settings."""

    name: str

    def search(self, context: Context) -> Search:
        raise NotImplementedError

    def __repr__(self) -> str:
        listed = (
            f"{key}={getattr(value, '__name__', None) or repr(value)}"
            for key, value in self.settings().items()
            if key != "name"
        )
        return f"<{self.name}: {', '.join(listed)}>"
