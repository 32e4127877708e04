"""The 22 real-world problems of CEC2011 (Das and Suganthan, 2010), numbered as in Piotrowski (2018).

They are what the organizers' Matlab programs compute, quirks included, since published results depend on those.
F1 to F7 and F10 are written in JAX. The others need large tables of constants, and run in `minionpy`.

F11 to F20 round their input to four decimals. F21 and F22 are the report's 12 and 13, whose Kepler iteration is
chaotic at some poor points. Runs on F10 converge onto jumps, where the value depends on rounding.
"""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxshade.core.bounds import Bounds
from jaxshade.pytree import module, static
from jaxshade.suites.cec2011 import atoms, port, reactors, waves
from jaxshade.suites.problem import HostProblem, JaxProblem, Problem, as_label


@module
class Formula:
    """An objective without data."""

    function: Callable[[Array], Array] = static()

    def __call__(self, points: Array) -> Array:
        return self.function(points)


_IN_JAX: dict[int, tuple[Callable[[Array], Array], list[tuple[float, float]]]] = {
    1: (Formula(waves.fm_sound), [(-6.4, 6.35)] * 6),
    2: (Formula(atoms.lennard_jones), atoms.BOX),
    3: (Formula(reactors.catalyst_blend), [(0.6, 0.9)]),
    4: (Formula(reactors.stirred_tank), [(0, 5)]),
    5: (atoms.SILICON_B, atoms.BOX),
    6: (atoms.SILICON_C, atoms.BOX),
    7: (Formula(waves.radar_code), [(0, 2 * math.pi)] * 20),
    10: (Formula(waves.antenna_array), [(0.2, 1.0)] * 6 + [(-180.0, 180.0)] * 6),
}


def build(function: int, dim: int, max_evals: int) -> Problem:
    label = as_label(f"cec2011 F{function}")
    if function in _IN_JAX:
        objective, pairs = _IN_JAX[function]
        bounds = Bounds(*np.array(pairs, float).T.copy())
        return JaxProblem(objective, label, bounds, 0.0 if function == 1 else None, max_evals)
    ported = port.Ported(function, dim)
    return HostProblem(ported, _label=label, bounds=ported.bounds(), optimum_value=None, max_evals=max_evals)
