"""Making a problem of a CEC suite from 2014 on from its table entry and its data files."""

import numpy as np

from jaxshade.core.bounds import Bounds
from jaxshade.suites.constructions import Biased, Component, Composition, Makeup, Role, fold
from jaxshade.suites.data import DataDir, Folder, locate, owner_of_data
from jaxshade.suites.problem import JaxProblem, as_label
from jaxshade.suites.tables import EXCEPTIONS, FILE_NUMBERS, MINIMA, TABLES, Blend, Table


def _makeup(entry: object, table: Table) -> Makeup:
    entry = table[entry] if isinstance(entry, int) else entry
    if callable(entry):
        return Makeup(((entry, 10),))
    assert isinstance(entry, Makeup)
    return entry


def _components(
    suite: str, makeups: list[Makeup], function: int, dim: int, folder: Folder
) -> tuple[Component, ...]:
    count = len(makeups)
    if suite == "cec2015release1":  # It reads on, whatever the file's lines.
        shifts = folder.numbers(f"shift_data_{function}.txt", count * dim, longer=True).reshape(count, dim)
    else:
        shifts = folder.table(f"shift_data_{function}.txt", count, dim, wider=True)
    matrices = folder.table(f"M_{function}_D{dim}.txt", count * dim, dim).reshape(count, dim, dim)
    orders = np.tile(np.arange(dim), (count, 1))
    if any(hybrids := [makeup.is_hybrid for makeup in makeups]):
        orders[hybrids] = folder.permutations(f"shuffle_data_{function}_D{dim}.txt", count, dim)[hybrids]
    return tuple(map(Component, map(fold, makeups, shifts, matrices, orders), makeups))


def build(suite: str, function: int, dim: int, max_evals: int, data_dir: DataDir) -> JaxProblem:
    table, folder = TABLES[suite], locate(owner_of_data(suite), data_dir)
    entry = EXCEPTIONS.get((suite, function, dim), table[function])
    number = FILE_NUMBERS[suite][function - 1] if suite in FILE_NUMBERS else function
    construction: Component | Composition
    if isinstance(entry, Blend):
        makeups = [_makeup(component, table) for component in entry.components]
        bias = entry.bias or folder.numbers(f"bias_{function}.txt", len(makeups), longer=True)
        roles = tuple(map(Role, *np.array([entry.sigma, entry.height, bias], float)))
        construction = Composition(_components(suite, makeups, number, dim, folder), roles)
    else:
        (construction,) = _components(suite, [_makeup(entry, table)], number, dim, folder)
    minimum = float(MINIMA[suite][function - 1] if suite in MINIMA else 100 * function)
    bounds = Bounds(np.full(dim, -100.0), np.full(dim, 100.0))
    return JaxProblem(
        Biased(construction, minimum), as_label(f"{suite} F{function}"), bounds, minimum, max_evals
    )
