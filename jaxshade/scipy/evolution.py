"""`differential_evolution` itself."""

import inspect
import operator
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.ending import Ending, is_spoilt
from jaxshade.scipy.objective import is_compiled, objective_of, overrun_check
from jaxshade.scipy.polish import Polish
from jaxshade.scipy.repair import repair
from jaxshade.scipy.search import MOST_EVALUATIONS, Search, adaptive, classic
from jaxshade.scipy.space import Space

# Programs compare a result's message with SciPy's.
CONVERGED = "Optimization terminated successfully."
MAXITER_REACHED = "Maximum number of iterations has been exceeded."
STOPPED = "callback function requested stop early"
_STALLED = "The population has not converged, but its best member has long stopped improving."
_UNFINISHED = (
    "The population converged away from a minimum, and the polish did not reach one. Try narrower bounds."
)
_SPOILT = (
    "func or a constraint computes in float32, whose rounding hides the minimum. Use float64, also in JAX."
)
_OUT_OF_RANGE = "At this point an index is out of range, which JAX has passed over. Narrow the bounds."
#: How many of the best members are evaluated again, after a map-like has evaluated them side by side.
_RECHECKED = 5


def differential_evolution(
    func: Callable[..., Any],
    bounds: ArrayLike | Bounds,
    args: Iterable[Any] = (),
    strategy: str | Callable[..., np.ndarray] | None = None,
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] | None = None,
    recombination: float | None = None,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str | None = None,
    workers: int | Callable[..., Iterable[Any]] = 1,
    constraints: Any = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Find the global minimum of `func` within `bounds`, in place of `scipy.optimize.differential_evolution`.

    The arguments and the result mean what they mean in SciPy. The manual's page for SciPy's users lists the
    main differences. The search computes in float64, and leaves JAX's setting as it is.

    Infeasible points are compared by their total violation. Broyden's method moves each trial onto the equalities, and
    onto the inequalities too once few trials are feasible. An equality holds if its residual is at most the effect of
    moving each real variable by 1e-9 of its size.

    Args:
        func: `func(x, *args)`, which gets a NumPy array and returns a number. One under `jax.jit` is compiled for a
            whole population.
        bounds: Finite (min, max) pairs, or `scipy.optimize.Bounds`.
        args: Further arguments of `func`.
        strategy, mutation, recombination: If all are None, F and CR adapt themselves, as in SHADE. Otherwise the
            search is classic, and one that is None is SciPy's default: "best1bin", (0.5, 1) and 0.7.
            A function `strategy(candidate, population, rng)` returns the trial for that member.
        maxiter: The most generations. The search also ends, without success, after 1,000 without an improvement.
        popsize: The number of individuals for each variable that is not fixed.
        tol, atol: The search ends once the population's values have std <= atol + tol |mean|. A large constant in
            `func` does not loosen this, and on a plateau the search waits up to 100 generations.
        rng, seed: Two names for an integer, a `Generator` or a `RandomState`. By default NumPy's global state.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, after each generation. It stops the
            search by returning True or raising `StopIteration`.
        disp: Whether to print the best value after each generation.
        polish: Whether to descend from the best member at the end, or a function like `scipy.optimize.minimize`
            to use instead. The default is SLSQP, or L-BFGS-B above 100 free variables without constraints.
        init: "latinhypercube", "sobol", "halton", "random", or the first population with a member in each row.
        updating: Updating is always "deferred". Asking for "immediate" gives a warning. As in SciPy, so does leaving it
            out with `workers` or `vectorized`.
        workers: How many processes evaluate (-1 for one on each core), or a function like `map`.
        constraints: A `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or a list of them.
        x0: A point to put in the first population.
        integrality: Which variables are integers.
        vectorized: Whether `func` and the constraints take many points at once, one in each column.

    Example:
        >>> from scipy.optimize import rosen
        >>> from jaxshade.scipy import differential_evolution
        >>> result = differential_evolution(rosen, [(0, 2)] * 5, rng=0)
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0, 1.0, 1.0, 1.0])
    """
    if rng is not None and seed is not None:
        raise TypeError(
            "differential_evolution() got multiple values for rng: pass only one of rng and seed."
        )
    generator = _generator(seed if rng is None else rng)
    space = Space(bounds, integrality)
    shares, args = space.first_shares(init, popsize, x0, generator), () if args is None else tuple(args)
    is_adaptive = strategy is None and mutation is None and recombination is None
    # A function makes the trials itself, and leaves only the selection to the recipe.
    named = None if callable(strategy) else strategy
    recipe = adaptive() if is_adaptive else classic(named, mutation, recombination)
    vectorized = _settle_evaluation(func, updating, workers, vectorized)
    should_stop, population = _asking_to_stop(callback), space.points(shares)
    conditions = Constraints(constraints, vectorized, space, population)
    compiled = [(func, args)] * is_compiled(func) + [(each, ()) for each in conditions.compiled]
    overruns = [overrun_check(each, given, vectorized, space.dim) for each, given in compiled]
    last = min(1000 if maxiter is None else _as_generations(maxiter), MOST_EVALUATIONS // len(shares) - 1)

    with objective_of(func, args, vectorized, workers, population) as objective:
        search = Search(recipe, space, shares, objective, conditions, int(generator.integers(2**63)))
        ending, nit, message = Ending(search, float(tol), float(atol)), 0, MAXITER_REACHED
        while nit < last and message == MAXITER_REACHED:
            nit += 1
            search.advance(_trials_of(strategy, search, generator) if callable(strategy) else None)
            ending.note(search)
            if disp:
                print(f"differential_evolution step {nit}: f(x)= {search.energies[0]}")
            if should_stop and should_stop(
                _result(search, nit, "in progress", convergence=ending.convergence)
            ):
                message = STOPPED
            elif ending.has_converged or ending.has_stalled:
                message = CONVERGED if ending.has_converged else _STALLED
        if callable(workers):
            _refuse_a_race(search)
        result = _result(search, nit, message)
        if polish and not space.is_whole.all():
            _polish(result, polish, func, search, constraints, disp)
        if conditions.violations(result.x[None])[0]:
            most = conditions.report(result.x)["maxcv"]
            result.message = f"The solution does not satisfy the constraints, MAXCV = {most}"
        elif message == CONVERGED or (message != STOPPED and not np.isfinite(result.fun)):
            result.message = ending.doubt(search) or result.message
        if result.message == CONVERGED and any(check(result.x) for check in overruns):
            result.message = _OUT_OF_RANGE
        if result.message == CONVERGED and is_spoilt(search, result.x, result.fun):
            result.message = _SPOILT
    result.update(conditions.report(result.x), nfev=objective.nfev)
    result.success = result.message == CONVERGED
    return result


def _result(search: Search, nit: int, message: str, **more: Any) -> OptimizeResult:
    return OptimizeResult(
        x=search.points[0].copy(),
        fun=search.energies[0],
        nfev=search.objective.nfev,
        nit=nit,
        message=message,
        success=not search.standing[0],
        population=search.points.copy(),
        population_energies=search.energies.copy(),
        **search.constraints.report(search.points[0]),
        **more,
    )


def _trials_of(strategy: Callable[..., Any], search: Search, rng: np.random.Generator) -> np.ndarray:
    """In the unit cube. As in SciPy, an entry outside its bounds is drawn anew."""
    space, members = search.space, search.points.copy()
    trials = np.array([np.array(strategy(i, members, rng=rng), float) for i in range(len(members))])
    if trials.shape != members.shape:
        raise RuntimeError(f"strategy must return a trial of shape ({space.dim},), not {trials.shape[1:]}.")
    shares = space.shares(trials)
    is_inside = ((shares > 0) & (shares < 1)) | (trials == space.points(shares))
    return np.where(is_inside, shares, rng.random(shares.shape))


def _refuse_a_race(search: Search) -> None:
    """Calls in threads may overwrite each other's state. A noisy objective differs from call to call when alone too."""
    for x, among_others in zip(search.points[:_RECHECKED], search.energies, strict=False):
        alone = search.objective(x[None])[0] if among_others < np.inf else among_others
        if not np.isclose(alone, among_others, atol=0, equal_nan=True):
            if alone != search.objective(x[None])[0]:
                return
            raise RuntimeError(
                f"func gave {among_others} beside other calls, but gives {alone} at the same point alone, so "
                "its calls disturb each other. Pass a count as workers, which are then processes."
            )


def _polish(
    result: OptimizeResult, polish: Any, func: Any, search: Search, constraints: Any, disp: bool
) -> None:
    """Put the polished point in the result, if it is feasible and better."""
    space, objective, conditions = search.space, search.objective, search.constraints
    if search.standing[0]:
        _warn(
            "no point that satisfies the constraints was found, so the polish starts from an infeasible one"
        )
    if callable(polish):
        box = Bounds(*(np.where(space.is_whole, result.x, end) for end in (space.lower, space.upper)))
        found = polish(func, result.x.copy(), bounds=box, constraints=constraints)
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                f"The result from a user defined polishing function must be an OptimizeResult, but is {found!r:.100}."
            )
        objective.nfev += found.get("nfev", 0)
        x, jac = np.array(found.x, float), found.get("jac")
        x = x if found.success and np.all((box.lb <= x) & (x <= box.ub)) else result.x
    elif space.is_real.any():
        if disp:
            print("Polishing solution")
        descent = Polish(search)
        x, jac = descent.run()
        if descent.is_unfinished and result.message == CONVERGED:
            result.message = _UNFINISHED
    else:
        return
    # A descent gains by using up an equality's tolerance.
    candidates = np.array([x, x])
    repair(conditions, candidates[:1], conditions.values(candidates[:1]))
    for x in candidates[conditions.violations(candidates) == 0][:1]:
        if (search.standing[0] or np.any(x != result.x)) and (fun := objective(x[None])[0]) < result.fun:
            result.update(x=x, fun=fun, jac=jac)
            result.population[0], result.population_energies[0] = x, fun


def _generator(source: Any) -> np.random.Generator:
    """One of our own. It moves the caller's on, so that the next call differs."""
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        source = np.frombuffer((source or np.random).bytes(16), np.uint32)
    return np.random.default_rng(source)


def _as_generations(maxiter: Any) -> int:
    try:
        return operator.index(maxiter)
    except TypeError:
        raise TypeError(f"maxiter must be an integer, but is {maxiter!r}.") from None


def _settle_evaluation(func: Any, updating: str | None, workers: Any, vectorized: bool) -> bool:
    """Warn of what is overridden, and say whether the calls are vectorized."""
    if updating not in (None, "immediate", "deferred"):
        raise ValueError(f"updating must be 'immediate' or 'deferred', but is {updating!r}.")
    if workers != 1 and is_compiled(func):
        _warn(
            "the 'workers' keyword is not used, since a function under jax.jit is compiled for a whole population"
        )
    elif workers != 1 and vectorized:
        _warn("the 'workers' keyword overrides the 'vectorized' keyword")
        vectorized = False
    if updating != "deferred" and (workers != 1 or vectorized):
        _warn(
            f"the '{'vectorized' if workers == 1 else 'workers'}' keyword needs updating='deferred', which is used"
        )
    elif updating == "immediate":
        _warn(
            "updating='deferred' is used in place of 'immediate', since a whole generation is evaluated at once"
        )
    return vectorized


def _warn(text: str) -> None:
    warnings.warn(f"differential_evolution: {text}.", UserWarning, stacklevel=4)


def takes_a_result(callback: Callable[..., Any]) -> bool:
    # From Python 3.14 a signature evaluates the annotations, whose names may exist only for a type checker.
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return list(inspect.signature(callback, **options).parameters) == ["intermediate_result"]
    except ValueError:  # some functions that are written in C have no signature
        return False


def _asking_to_stop(callback: Any) -> Callable[[OptimizeResult], bool] | None:
    if callback is None:
        return None
    by_result = takes_a_result(callback)

    def should_stop(so_far: OptimizeResult) -> bool:
        try:
            return bool(
                callback(intermediate_result=so_far) if by_result else callback(so_far.x, so_far.convergence)
            )
        except StopIteration:
            return True

    return should_stop
