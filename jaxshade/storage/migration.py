"""Work that earlier releases stored: the defaults that it was made with, and its arrays under today's names."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshade.core.bounds import Bounds
from jaxshade.core.record import Status
from jaxshade.core.search import Search
from jaxshade.evolution.search import Evolution
from jaxshade.fingerprint import digest
from jaxshade.hybrids.chain import ChainSearch
from jaxshade.hybrids.ils.search import EVOLUTION, POINT, POPULATION
from jaxshade.hybrids.portfolio.regimes import Regime
from jaxshade.problem.variables.reading import read_space
from jaxshade.pytree import float64_on, is_traced
from jaxshade.storage.identity.call import Resumable

Arrays = dict[str, np.ndarray]

_MTS, _LBFGSB, _EXPLORATION = (f"search/states/{index}" for index in range(3))

# Pairs of an old name, or a folder of them, and a new one.
_POLISH = (
    ("search/descent", "search"),
    ("search/descent/told", "search/filled"),
    ("search/start", "search/start_fitness"),
    ("search/descent/x", "search/best/points"),
    ("search/descent/value", "search/best/fitness/value"),
    ("search/start/violation", "search/best/fitness/violation"),
)
_SHADE_ILS = (
    ("search/stage", "search/phase"),
    ("search/stages_begun", "search/phases_begun"),
    ("search/method", "search/active"),
    ("search/mts", f"{_MTS}/method"),
    ("search/descent", _LBFGSB),
    ("search/evolution", f"{_EXPLORATION}/evolution"),
    ("search/incumbent", f"{_EXPLORATION}/incumbent"),
    *(("search/incumbent", f"{local}/best") for local in (_MTS, _LBFGSB)),
    *(("search/before_stage", f"{local}/start_fitness") for local in (_MTS, _LBFGSB)),
    ("search/home", "search/incumbent_row"),
    ("search/descent/told", f"{_LBFGSB}/filled"),
)
# Patterns of names, and what they have become.
_RENAMED_IN_VERSION_4 = [
    *(
        (rf"(proposal|candidates)/notes/{place}\b", rf"\1/notes/{name}")
        for place, name in enumerate(("parents", "f", "cr", "notes"))
    ),
    (r"/bar\b", "/incumbent"),
    (r"/ledger/", "/allocation/"),
    (r"/walker/", "/hopping/"),
    (r"/hopping/reach$", "/hopping/step_size"),
    (r"/stride$", "/step_size"),
    (r"/readings$", "/constraint_values"),
    (r"(?<=\d)/promise$", "/predicted_reduction"),
    (r"(?<=\d)/bend$", "/second_order"),
    (r"/rebate$", "/ageing"),
    (r"/audit_at$", "/reevaluation_at"),
]


def released_defaults(dtype: str) -> dict[str, Any]:
    """Those of 0.1.0 and 0.2.0, which searched in JAX's precision."""
    return {"dtype": dtype, "equality_tol": 1e-4}


def as_made(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's `bounds`, `x0`, `equality_tol` and other options, as they were read under those defaults."""
    options = dict(options)
    if options.get("equality_tol") is None:
        options["equality_tol"] = defaults.get("equality_tol")
    if defaults.get("dtype") == "float32":
        with float64_on():
            space = read_space(options["bounds"], x0=options.get("x0"))
        if space.is_plain:  # no release with this default had other variables
            box = space.limits
            options["bounds"] = Bounds(
                *(space.x_at(side.astype(np.float32)) for side in (box.lower, box.upper))
            )
    return options


def migrated(
    arrays: Arrays, stored: Mapping[str, Any], stage: int, call: Resumable, fresh: Mapping[str, Any]
) -> Arrays:
    """For one chunk of an older format. `fresh` has its arrays as its runs would begin today.

    Names that are of no more use stay in, and are not read.
    """
    if stored["version"] == 1:
        arrays = _in_new_layout(arrays, call)
        arrays |= _renamed(arrays, [("search", "state")])
    arrays = arrays | dict(_added_in_version_4(arrays))
    if not any(name.startswith("state/") for name in fresh):
        return arrays
    plan = stored["plan"]
    fractions = plan.get("capacities") or [0.5**halvings for halvings in range(plan.get("stages") or 1)]
    arrays = _within_chains(arrays, list(_stages(call.setup.search, fractions))[stage], fresh)
    for old, new in _RENAMED_IN_VERSION_4:
        arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    for name in [name for name in arrays if name.endswith("/allocation/current")]:
        folder = name.removesuffix("/allocation/current")
        # Its evidence and any search that it did not have begin as in a new run.
        begun = {name: np.asarray(array) for name, array in fresh.items() if name.startswith(f"{folder}/")}
        arrays = begun | _with_one_cma_es(arrays, folder)
    return {
        name: _enlarged(array, fresh[name].shape) if name in fresh else array
        for name, array in arrays.items()
    }


def untold_entries(known: Arrays, points: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Those of a step's blank entries that are `known`, in a table under the points' digest. -1 marks the others."""
    table = known.get(digest(points))
    if table is None or table.shape != entries["table"].shape:
        return entries[:0]
    entries["table"] = table
    return entries[table[:, 1] != -1]


def _stages(search: Search, fractions: list[float], path: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    """Older formats hold one stage: a search of a chain, at one capacity. For each, its places in nested chains."""
    if isinstance(search, ChainSearch) and not any(path):
        for place, inner in enumerate(search.searches):
            yield from _stages(inner, fractions, (*path, place))
        return
    yield path
    if isinstance(search, Evolution) and not is_traced(search.sizes):
        last = float(np.asarray(search.sizes.population_schedule(jnp.ones(()), search.initial_size)))
        capacities = {int(fraction * search.capacity) for fraction in fractions}
        yield from (path for rows in capacities if 2 * max(last, 4) < rows < search.capacity)


def _within_chains(arrays: Arrays, path: tuple[int, ...], fresh: Mapping[str, Any]) -> Arrays:
    """The chains' other searches have ended or will begin afresh, so their states are not read."""
    folder, nfev = "state", arrays["record/nfev"]
    chains: Arrays = {}
    for place in path:
        chains |= {f"{folder}/phase": np.full_like(nfev, place), f"{folder}/evals": nfev}
        folder += f"/states/{place}"
    others = {
        name: np.asarray(array)
        for name, array in fresh.items()
        if not name.startswith((f"{folder}/", "record/"))
    }
    return arrays | others | chains | _renamed(arrays, [("state", folder)])


def _with_one_cma_es(arrays: Arrays, folder: str) -> Arrays:
    """`auto` had a small CMA-ES, if any, just before its large one. Each run keeps the one that it is in."""
    places = sorted(
        int(name.split("/")[-2]) for name in arrays if re.fullmatch(f"{folder}/states/./sigma_path", name)
    )
    if len(places) < 2:
        return arrays
    (small, large, last), phase = (
        (f"{folder}/states/{places[0] + k}" for k in range(3)),
        arrays[f"{folder}/phase"],
    )
    new = {name: array for name, array in arrays.items() if not name.startswith((large, last))}
    for name, array in _renamed(arrays, [(large, small)]).items():
        is_small = (phase == places[0]).reshape(-1, *[1] * (array.ndim - 1))
        new[name] = np.where(is_small, _enlarged(arrays[name], array.shape), array)
    # The small one's regime had the number that the model has now.
    current, spent = (arrays[f"{folder}/allocation/{name}"] for name in ("current", "spent"))
    new[f"{folder}/allocation/current"] = np.where(current == Regime.MODEL, np.int32(Regime.LARGE), current)
    new[f"{folder}/allocation/spent"] = spent * (np.arange(len(Regime)) != Regime.MODEL)
    return new | _renamed(arrays, [(last, large)]) | {f"{folder}/phase": phase - (phase > places[0])}


def _enlarged(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With dead rows up to today's capacity. Those of points repeat one, so that they lie in the box."""
    if array.ndim + 1 == len(shape) and array.size == math.prod(shape):
        return array.reshape(shape)
    if array.ndim != len(shape) or array.ndim < 2 or array.shape[1] >= shape[1]:
        return array
    widths = [(0, 0), (0, shape[1] - array.shape[1]), *[(0, 0)] * (array.ndim - 2)]
    return np.pad(array, widths, "edge" if array.ndim > 2 else "constant")


def _added_in_version_4(old: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in old.items():
        folder, _, field = name.rpartition("/")
        if name.endswith("record/nfev"):
            yield f"{folder}/verdict", np.full_like(array, Status.RUNNING)
            yield f"{folder}/has_improved", np.zeros(array.shape, bool)
        if name == "state/tally/sums":
            # A mean was NaN if any of its values was. Those of such a point are dropped.
            yield from (
                (f"{folder}/{each}", np.where(np.isfinite(array), old[f"{folder}/{each}"], 0))
                for each in ("sums", "squares")
            )
            yield f"{folder}/first", np.where(np.isfinite(array), old[f"{folder}/first"], array)
            yield f"{folder}/finite", np.isfinite(array) * old[f"{folder}/made"][:, None].astype(array.dtype)
        if field == "filled" and f"{folder}/values" in old:
            yield f"{folder}/coarseness", np.ones_like(old[f"{folder}/values"][:, 1:])


def _in_new_layout(old: Arrays, call: Resumable) -> Arrays:
    nfev, converged = old["record/nfev"], old["record/stop"] == Status.CONVERGED
    budget = np.full_like(nfev, int(call.setup.task.max_evals) - (call.polish[1] if call.polish else 0))
    new = old | {
        "record/converged": converged,
        "record/stop": np.where(converged, np.int32(Status.RUNNING), old["record/stop"]),
    }

    def evolution(folder: str) -> Arrays:
        return {
            **_renamed(new, [(f"{folder}/slack", f"{folder}/epsilon")]),
            f"{folder}/clock/budget": budget,
            f"{folder}/converged": converged,
            # Version 1 did not ask whether the values had varied.
            f"{folder}/stop_rules/0": np.ones_like(converged),
        }

    if "search/last_eval" in old:
        # Its count of evaluations only has to tell whether it has made any, which a finite value shows.
        made = np.isfinite(old["search/descent/value"]).astype(np.int32)
        counts = {"search/evals": made, "search/budget": int(call.setup.task.max_evals) - nfev + made}
        return new | _renamed(old, _POLISH) | counts
    if "search/stage" in old:
        new |= _renamed(old, _SHADE_ILS) | _shade_ils_counts(old, budget, call.algorithm)
        return new | evolution(f"{_EXPLORATION}/evolution")
    return new | evolution("search")


def _shade_ils_counts(old: Arrays, budget: np.ndarray, algorithm: Any) -> Arrays:
    phase, began_at, nfev = old["search/stage"], old["search/began_at"], old["record/nfev"]
    incumbent = old["search/incumbent/points"]
    length = np.array([1, 1, *algorithm.rules.lengths(incumbent.shape[-1])], np.int32)[phase]
    counts = {
        "search/budget": budget,
        "search/evals": nfev,
        f"{_EXPLORATION}/pause_at": began_at + np.minimum(length, budget - began_at),
        f"{_EXPLORATION}/incumbent/points": np.where((phase == EVOLUTION)[:, None], incumbent, np.nan),
    }
    for local in (_MTS, _LBFGSB):
        counts[f"{local}/evals"] = nfev - began_at
        counts[f"{local}/budget"] = np.where(phase == POINT, 1, budget - began_at)
        counts[f"{local}/length"] = length
    # The incumbent is now held as its phase began. While a population is drawn, it has not been evaluated.
    for name, before in _renamed(old, [("search/before_stage", "search/incumbent/fitness")]).items():
        counts[name] = np.where(phase == POPULATION, old[name], before)
    return counts


def _renamed(arrays: Arrays, pairs: Any) -> Arrays:
    return {
        new + name.removeprefix(old): array
        for old, new in pairs
        for name, array in arrays.items()
        if name == old or name.startswith(f"{old}/")
    }
