"""SHADE-ILS (Molina, LaTorre and Herrera, 2018): SHADE with iterated local search, for large problems."""

from typing import Any, Literal

from jaxshade.algorithms.signature import shows_settings
from jaxshade.checks import check_choice
from jaxshade.core.settings import choose_version
from jaxshade.hybrids.ils.algorithm import ShadeIls
from jaxshade.hybrids.ils.sade import IhdelsParameters, SadeMutation, SadeParameters
from jaxshade.hybrids.ils.settings import Rules
from jaxshade.hybrids.ils.shade import ArchiveToPbest, InPlace, NormalHistory
from jaxshade.parts.crossover import Binomial
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import CurrentToPbest
from jaxshade.parts.part import Part
from jaxshade.parts.repair import Midpoint
from jaxshade.parts.selection import OneToOne, Selection

_EXPLORERS: dict[str, tuple[tuple[Part, ...], Selection]] = {
    "shade": ((NormalHistory(), ArchiveToPbest(), Midpoint(), Binomial("never")), InPlace()),
    "standard-shade": (
        (
            SuccessHistory(memory_size=100, cr_mean="arithmetic", terminal="none"),
            CurrentToPbest(pbest_share=0.2, pbest_random=True),
            Midpoint(),
            Binomial(),
        ),
        OneToOne(archive_rate=1.0),
    ),
    "sade": ((SadeParameters(), SadeMutation(), Binomial("never")), OneToOne(ties="parent", archive_rate=0)),
    "ihdels": (
        (IhdelsParameters(), SadeMutation(), Binomial("never")),
        OneToOne(ties="parent", archive_rate=0),
    ),
}

_VERSIONS: dict[str, dict[str, Any]] = {
    "scaled": {},
    "authors": {"absolute": True},
    "paper": {
        "absolute": True,
        "explorer": "standard-shade",
        "iteration": "paper",
        "threshold": 0.05,
        "restart_noise": 0.1,
        "restart_distribution": "normal",
    },
    "ihdels": {"absolute": True, "explorer": "sade", "restart": "old", "pool": "proportional"},
    "ihdels-program": {
        "absolute": True,
        "explorer": "ihdels",
        "restart": "ihdels",
        "pool": "proportional",
        "iteration": "ihdels",
    },
}

_AT_ONCE = {"threshold": 0.0, "patience": 1}
_RESTARTS: dict[str, dict[str, Any]] = {
    "new": {},
    "old": _AT_ONCE,
    "ihdels": _AT_ONCE | {"restart_scope": "incumbent", "restart_noise": 0.0},
}


@shows_settings()
def shade_ils(
    version: str = "scaled",
    *,
    explorer: Literal["shade", "standard-shade", "sade", "ihdels"] | None = None,
    restart: Literal["new", "old", "ihdels"] | None = None,
    **settings: Any,
) -> ShadeIls:
    """SHADE-ILS: in turn a long local search from the best point, SHADE, and a short local search.

    SHADE-ILS is meant for hundreds of variables and more. Each local search is MTS-LS1 or L-BFGS-B, whichever improved
    more when last used. After three iterations in a row that improve by under 1%, the search restarts near a random
    individual. `nit` counts SHADE's generations, and `tol` tests SHADE's population.

    The local searches stay feasible but do not follow a constraint's boundary, and L-BFGS-B leaves integers alone.
    MTS-LS1 evaluates one point at a time, so workers help it only across runs.

    The reference code differs greatly from the paper, which has one search an iteration, a threshold of 5%, ten times
    the restart noise and a standard SHADE. The code of the ablations, `explorer="sade"` and `restart="old"`, is not
    public, so those follow the paper's words.

    Paper: Molina, LaTorre and Herrera (2018), https://doi.org/10.1109/CEC.2018.8477755

    Args:
        version: "authors" is the reference code, and "scaled", whose defaults are shown, the same with its
            absolute steps and thresholds scaled to the box and the dtype. "paper" is the paper's description.
            "ihdels-program" follows the code of its predecessor in Table II, and "ihdels" only what the paper
            says of that.
        explorer: The differential evolution: the code's "shade", the "standard-shade" of Tanabe and
            Fukunaga (2013), or the authors' SaDE, which adapts CR as "sade", and F as "ihdels" calls it. None
            leaves it to the version.
        restart: "new"; "old" for the same after each iteration that gains nothing; or "ihdels", which then only
            moves the incumbent to a random individual. None leaves it to the version.
        **settings: Those of another explorer, which its `settings()` lists.

    Example:
        >>> import jaxshade as js
        >>> recipe = js.shade_ils(gradient="autodiff", population_size=20)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    settings = choose_version(version, _VERSIONS) | settings
    usual_explorer, usual_restart = settings.pop("explorer", "shade"), settings.pop("restart", "new")
    explorer = usual_explorer if explorer is None else explorer
    restart = usual_restart if restart is None else restart
    check_choice("explorer", explorer, *_EXPLORERS)
    check_choice("restart", restart, *_RESTARTS)
    parts, selection = _EXPLORERS[explorer]
    rules = Rules(reevaluates=explorer in ("sade", "ihdels"))
    return ShadeIls("shade-ils", parts, selection, rules).replace(**_RESTARTS[restart] | settings)
