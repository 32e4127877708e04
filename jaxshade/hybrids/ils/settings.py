"""The settings of SHADE-ILS."""

from dataclasses import dataclass

from jaxshade.core.declarations import Scalar, choice, flag, integer, number
from jaxshade.core.settings import Configurable
from jaxshade.methods.mts import FIRST_STEP
from jaxshade.methods.search import GRADIENT_COST


@dataclass(frozen=True)
class Rules(Configurable):
    """Everything but the differential evolution itself. The defaults are those of the authors' program.

    A local search ends with the sweep or iteration that passes its length, and evolution with the generation.
    """

    iteration: str = choice(
        "program",
        ("program", "paper", "ihdels"),
        '"program" is a long local search, evolution and a short search, from the best of the population '
        'and the centre of the box; "paper" is evolution and a long search, after one from the centre; "ihdels" is '
        "the first, but evolution keeps no population between its calls, and is dropped once it gains nothing.",
    )
    long_evals: int | None = integer(None, 1, "The length of a long search, or None for min(50 D, 25,000).")
    evolution_evals: int | None = integer(
        None, 1, "The length of a call of evolution, or None for min(50 D, 25,000)."
    )
    short_evals: int | None = integer(None, 1, "The length of a short search, or None for min(10 D, 5,000).")
    threshold: Scalar = number(
        0.01, 0, 1, "An iteration that gains less than this share of the value, or nothing, is a stall."
    )
    patience: int = integer(3, 1, "The stalls in a row that cause a restart.")
    restart_scope: str = choice(
        "all",
        ("all", "incumbent"),
        'A restart renews "all" that has been learnt, or as in IHDELS only moves the "incumbent". A stall is then '
        "judged without the iteration's long search.",
    )
    restart_noise: Scalar = number(
        0.01, 0, 1, "How far a restart moves from a random member, as a share of the box's width."
    )
    restart_distribution: str = choice(
        "uniform",
        ("uniform", "normal"),
        'Whether restart_noise is the half-width of a "uniform" draw or the deviation of a "normal" one.',
    )
    pool: str = choice(
        "latest",
        ("latest", "mts", "proportional"),
        'Which local search is next: that whose "latest" gain was larger, as in the paper and in the program '
        'under Python 2; always "mts" once both are tried, as under Python 3; or one drawn with chances '
        '"proportional" to the mean gains, as in IHDELS.',
    )
    mts_step: Scalar = number(FIRST_STEP, 0, 1, "MTS-LS1's first step, as a share of the box's width.")
    absolute: bool = flag(
        False,
        "Whether to use the authors' absolute numbers (a difference step of 1e-8, a smallest MTS-LS1 step of "
        "1e-15, and SciPy's first step and tolerances), and not ones that follow the box and the dtype.",
    )
    gradient: str = choice(
        "finite-differences",
        ("finite-differences", "autodiff"),
        'The source of gradients for L-BFGS-B: "finite-differences" or "autodiff".',
    )
    gradient_cost: int = integer(
        GRADIENT_COST,
        0,
        "The evaluations charged for an autodiff gradient, besides the one for its value.",
        high=2**30,
    )
    reevaluates: bool = flag(
        False, "Whether each call of evolution starts by evaluating its population again."
    )

    def lengths(self, dim: int) -> tuple[int, int, int]:
        """The evaluations for the search before evolution, for evolution, and for the search after it."""
        default = min(50 * dim, 25_000)
        long = self.long_evals or default
        short = self.short_evals or min(10 * dim, 5_000)
        return long, self.evolution_evals or default, long if self.iteration == "paper" else short
