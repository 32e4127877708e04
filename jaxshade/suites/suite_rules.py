"""What a study needs of a competition's rules, with neutral answers for users' own suites."""

from jaxshade.names import squeezed
from jaxshade.suites.protocols import SUITES, Suite

_LSGO = "cec2013lsgo"
# The large-scale competition ranks at these three, although more counts are recorded.
_LSGO_RANKED_AT = (120_000, 600_000, 3_000_000)
#: A study knows when a run reached a target to within this factor.
RESOLUTION = 1.05


def canonical_name(suite: str) -> str:
    """A known suite's name however it is spelled, as in "CEC 2017". Any other name stays as it is."""
    return squeezed(suite) if squeezed(suite) in SUITES else suite


def named_in(text: str) -> list[str]:
    """The suites that a folder's name mentions."""
    found = [name for name in SUITES if name in squeezed(text)]
    return [name for name in found if not any(name in other for other in found if other != name)]


def find(suite: str) -> Suite | None:
    return SUITES.get(suite)


def cutoff(suite: str) -> float | None:
    return known.zero_below if (known := find(suite)) else None


def may_have_optima(suite: str) -> bool:
    """Whether its errors can be distances to known optima. CEC2011's are the values themselves."""
    return suite != "cec2011"


def excluded(suite: str) -> tuple[int, ...]:
    return known.excluded if (known := find(suite)) else ()


def shared_dims(suite: str) -> tuple[int, ...]:
    """The dimensions in which all of a suite's functions exist."""
    return known.dims if (known := find(suite)) else ()


def class_of(suite: str, function: int | str) -> str:
    classes = known.classes if (known := find(suite)) else {}
    return next((name for name, members in classes.items() if function in members), "all")


def ranked_milestones(suite: str) -> tuple[int, ...]:
    """The evaluation counts at which a competition ranks its entrants, where that is not only the end."""
    return _LSGO_RANKED_AT if suite == _LSGO else ()


def checked_dim(suite: str, function: int | str, dim: int | None) -> int:
    """The dimension of a result that was read from a file."""
    known = find(suite)
    if known is not None and isinstance(function, int):
        own = known.dims_of(function)
        # Tables of the large-scale suite say 1000 also for its two functions of 905 variables.
        if not known.dims and (dim is None or (suite, dim) == (_LSGO, 1000)):
            return own[0]
    if not dim:
        raise ValueError("the dimension is missing")
    return dim


def milestones(suite: str, dim: int, budget: int | None = None) -> tuple[int, ...]:
    """The counts at which errors are recorded: the suite's, or CEC2017's shares of the budget.

    Under another budget than the suite's they are scaled, but for the ranked ones, which are absolute.
    """
    known = find(suite)
    own = known.checkpoints(dim) if known else SUITES["cec2017"].checkpoints(10)
    budget = budget or own[-1]
    counts = {max(1, count * budget // own[-1]) for count in own}
    return tuple(sorted(counts | {count for count in ranked_milestones(suite) if count < budget}))


def dense_milestones(checkpoints: tuple[int, ...]) -> tuple[int, ...]:
    """These and more, so that every count up to the budget has one within `RESOLUTION` above it."""
    counts = [1]
    while (following := int((counts[-1] + 1) * RESOLUTION)) < checkpoints[-1]:
        counts.append(following)
    return tuple(sorted({*counts, *checkpoints}))
