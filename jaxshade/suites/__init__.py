"""The CEC and BBOB benchmark suites, as the organizers' reference code computes them."""

from jaxshade.checks import check_number
from jaxshade.pytree import float64_on_within
from jaxshade.suites import bbob, cec, cec2011, lsgo
from jaxshade.suites.data import DataDir
from jaxshade.suites.problem import Problem
from jaxshade.suites.protocols import SUITES, Suite, get

__all__ = ["NAMES", "Problem", "Suite", "get", "load"]

NAMES = tuple(SUITES)


@float64_on_within
def load(
    suite: str, function: int, dim: int | None = None, *, data_dir: DataDir = None, instance: int = 1
) -> Problem:
    """One function of a suite, as an objective that knows its bounds, budget and minimum.

    Args:
        suite: One of `NAMES`. "cec2015release1" is the first release of CEC2015's program, which differs from F9 on.
            "cec2024", "cec2025" and "cec2026" have the functions of CEC2017 under the same numbers, without F2.
        function: Its number, from 1. CEC2017 is numbered as in its program, with the withdrawn F2 counted.
        dim: One of the competition's dimensions, or for BBOB any from 2. Optional where each function has its own.
            CEC2011 F12 has 240 variables as intended, or 216 in the layout that matches Piotrowski (2018).
        data_dir: A folder of the organizers' files, or one that holds it under the suite's name. By default
            they are looked for in JAXSHADE_DATA, the user's cache and the packages of the extra `cec`.
            CEC2011 and BBOB have no files. For CEC2020 F5 at D = 5, the packages have the data of the organizers'
            MATLAB download, which differ from those of their earlier C download.
        instance: For BBOB, which draw of its shifts, rotations and minima.
    """
    protocol = get(suite)
    dim = protocol.resolve_dim(function, dim)
    check_number("instance", instance, 1, bbob.LAST_INSTANCE, whole=True)
    if protocol.name == "bbob":
        return bbob.build(int(function), dim, int(instance), protocol.budget(dim))
    if instance != 1:
        raise ValueError(f"Only bbob has instances, but got instance={instance} for {protocol.name}.")
    if protocol.name == "cec2011":
        return cec2011.build(int(function), dim, protocol.budget(dim))
    if protocol.name == "cec2013lsgo":
        return lsgo.build(int(function), dim, protocol.budget(dim), data_dir)
    return cec.build(protocol.name, int(function), dim, protocol.budget(dim), data_dir)
