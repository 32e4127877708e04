"""Every factory, as a re-export and no more: editors and type checkers read `factories.pyi` in its place.

That stub cannot be the package's own, since mypy's cache would take its function `jso` for the module `jso`.
"""

from jaxshade.algorithms.arrde import arrde
from jaxshade.algorithms.auto import auto
from jaxshade.algorithms.de import de
from jaxshade.algorithms.ilshade import ilshade
from jaxshade.algorithms.jso import jso
from jaxshade.algorithms.lshade44 import lshade44
from jaxshade.algorithms.lshade50 import lshade50, lshade_cnepsin, lshade_spacma
from jaxshade.algorithms.lshade_rsp import lshade_rsp
from jaxshade.algorithms.lsrtde import lsrtde
from jaxshade.algorithms.nl_shade_lbc import nl_shade_lbc
from jaxshade.algorithms.pwi import pwi
from jaxshade.algorithms.rdex import rdex
from jaxshade.algorithms.shade import jade, lshade, shade
from jaxshade.algorithms.shade_ils import shade_ils

__all__ = [
    "arrde",
    "auto",
    "de",
    "ilshade",
    "jade",
    "jso",
    "lshade",
    "lshade44",
    "lshade50",
    "lshade_cnepsin",
    "lshade_rsp",
    "lshade_spacma",
    "lsrtde",
    "nl_shade_lbc",
    "pwi",
    "rdex",
    "shade",
    "shade_ils",
]
