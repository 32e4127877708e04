"""What `minimize` and `solver` both do with their arguments."""

from typing import Any

import numpy as np

from jaxshade.checks import check_number
from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.objective import Needs
from jaxshade.core.search import Start
from jaxshade.core.task import Task
from jaxshade.evolution.binding import with_traced_schedules
from jaxshade.hybrids.chain import Chain, reserve
from jaxshade.hybrids.noise.search import Noisy, allowance_in
from jaxshade.methods.algorithm import local_search
from jaxshade.methods.projected_optax import Optimizer
from jaxshade.problem import arguments
from jaxshade.problem.checked import CheckedProblem
from jaxshade.runtime.setup import Setup


def with_polish(algorithm: Algorithm, polish: Any, share: float) -> Algorithm:
    check_number("polish_share", share, 0, 1)
    if polish is None or polish is False:
        return algorithm
    if polish is not True and not isinstance(polish, Optimizer):
        raise TypeError(
            f"polish must be True, False or an optax optimizer such as optax.adam(1e-3), but is {polish!r:.100}."
        )
    last = local_search("lbfgsb" if polish is True else polish)
    return Chain(algorithm.name, (algorithm, last), (1 - share, share))


def polish_reserve(polish: Any, share: float, max_evals: int) -> tuple[Any, int] | None:
    """A polish with the evaluations that are set aside for it, as a checkpoint knows it."""
    return None if polish is None or polish is False else (polish, reserve(share, max_evals))


def prepare(
    algorithm: Algorithm,
    problem: CheckedProblem,
    *,
    max_evals: Any = None,
    seed: Any = 0,
    x0: Any = None,
    target: Any = None,
    history: Any = None,
    stall_evals: Any = None,
    tol: Any = None,
    atol: Any = None,
    return_population: bool = False,
    is_sized_as_released: bool = False,
    budgets: list[int] | None = None,
    workers: int = 1,
    best_known: Any = None,
) -> Setup:
    """`budgets` are all that the runs have had. `best_known` is a flat point, which stands in for `x0`."""
    box = problem.box
    budget = arguments.as_budget(max_evals, box.dim, problem.fun)
    first = best_known if x0 is None and best_known is not None else arguments.as_start(x0, problem.space)
    start = Start(key=arguments.as_seed(seed), budget=np.int32(budget), x0=first)
    given_rows = len(start.x0) if start.x0 is not None and start.x0.ndim == 2 else None
    context = Context(
        box,
        int(allowance_in(budget)) if problem.noisy else budget,
        given_rows,
        problem.is_differentiable,
        integers=problem.integers,
        count_constraints=problem.count_constraints,
        noisy=problem.noisy,
        is_unrolled=problem.is_unrolled,
        is_sized_as_released=is_sized_as_released,
        workers=workers,
    )
    search = algorithm.search(context)
    search = with_traced_schedules(search, box)

    tolerances = arguments.as_tolerances(tol, atol, box.dtype)
    if not search.traits.population_rows and (return_population or tolerances is not None):
        raise ValueError(
            f"tol, atol and return_population concern a population, and {algorithm.name} has none. To end "
            'it sooner, use target, max_evals or max_seconds; or take an algorithm such as "jso".'
        )
    if Needs.GRADIENT in search.traits.needs and problem.on_host:
        raise ValueError(
            "gradient='autodiff' must differentiate the objective itself, so it does not work with a host function. "
            "Use gradient='finite-differences'."
        )
    if search.traits.is_local and (problem.constraints or problem.integers or problem.noisy):
        raise ValueError(
            "A local search cannot follow constraints or whole numbers, or see through noise, so on its own it would "
            "stop short of a minimum. "
            f"Let a population lead, as in jaxshade.chain('jso', ...), in place of {algorithm.name}."
        )
    if problem.noisy:
        if tol is not None:
            raise ValueError("tol needs the values' mean, which a noisy search shifts as it goes. Use atol.")
        if stall_evals is not None:
            raise ValueError(
                "stall_evals cannot tell a gain from luck with noisy=True. Use max_evals or target."
            )
        search = Noisy(search)
    is_valid = algorithm.is_valid() & box.is_valid()
    if start.x0 is not None:
        is_valid &= (
            box.contains(start.x0) & ~arguments.stuck_coordinates(start.x0, problem.space.given_box).any()
        )
    is_set = max_evals is not None or target is not None or hasattr(problem.fun, "max_evals")
    task = Task(
        box,
        start.budget,
        target=arguments.as_target(target, box.dtype, problem.sign),
        tolerances=tolerances,
        milestones=arguments.as_grown_milestones(history, budgets or [budget]),
        stall_evals=None if stall_evals is None else np.int32(arguments.as_count("stall_evals", stall_evals)),
        may_stop=np.bool_(not (is_set or is_sized_as_released)) if search.traits.gives_verdict else None,
        has_equality=np.False_ if problem.constraints is None else problem.constraints.has_equality,
        is_valid=is_valid,
        # Where the user evaluates, any `tell` may bring violations.
        constrained=problem.constraints is not None or problem.fun is None,
        noisy=problem.noisy,
        kept_rows=search.traits.population_rows if return_population else None,
    )
    return Setup(search, task, problem.objective_for(search), start)
