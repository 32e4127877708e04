"""The 24 noiseless functions of BBOB (Hansen, Finck, Ros and Auger, 2009), as COCO computes them."""

from dataclasses import replace

import jax
import numpy as np

from jaxshade.core.bounds import Bounds
from jaxshade.suites.bbob.functions import FORMS, Function
from jaxshade.suites.bbob.instances import MOST_PEAKS, landscape
from jaxshade.suites.problem import JaxProblem, as_label

#: The seeds of later ones would not fit the generator's 31 bits.
LAST_INSTANCE = 200_000


def build(function: int, dim: int, instance: int, max_evals: int) -> JaxProblem:
    data, form = landscape(function, dim, instance), FORMS[function]
    bounds, label = Bounds(np.full(dim, -5.0), np.full(dim, 5.0)), as_label(f"bbob F{function}")
    return JaxProblem(Function.of(data, form, [form]), label, bounds, float(data.bias), max_evals)


def share(functions: list[Function]) -> list[Function]:
    """The same functions in one pytree structure, with one set of shapes."""
    forms = [function.form for function in functions]
    filler = next(filter(None, (function.landscape.peaks for function in functions)), None)

    def padded(function: Function) -> Function:
        # A peak that is there twice changes nothing.
        peaks = jax.tree.map(
            lambda rows: np.resize(rows, (MOST_PEAKS, *rows.shape[1:])), function.landscape.peaks or filler
        )
        return Function.of(replace(function.landscape, peaks=peaks), function.form, forms)

    return list(map(padded, functions))
