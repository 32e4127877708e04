"""What each function of CEC2014, CEC2015, CEC2017, CEC2020 and CEC2022 is made of.

These are the organizers' programs, which made every published result. The technical reports differ from them in
many places. docs/suites.md lists those that matter most. In addition, a hybrid rotates the whole vector before
permuting and cutting it, and some λ differ in CEC2015 F12 and F13, CEC2017 F26, and CEC2022 F9 and F11.
"""

import dataclasses

from jaxshade.suites.basic import (
    Basic,
    ackley,
    cigar,
    discus,
    elliptic,
    grierosen,
    griewank,
    happycat,
    hgbat,
    katsuura,
    levy2017,
    levy2022,
    lunacek,
    powers,
    rastrigin,
    rosenbrock,
    schaffer6,
    schaffer7,
    schwefel,
    weierstrass,
    zakharov,
)
from jaxshade.suites.constructions import Makeup
from jaxshade.suites.protocols import SINCE_2024


@dataclasses.dataclass(frozen=True)
class Blend:
    """A composition. A number among its components is the makeup of that function of the same suite."""

    components: list[Basic | Makeup | int]
    sigma: list[float]
    height: list[float]
    bias: list[float] | None = None  # CEC2015 keeps it in a file.


def _unrotated(function: Basic) -> Makeup:
    return Makeup(((function, 10),), rotated=False)


def _hybrid(*parts: tuple[Basic, int]) -> Makeup:
    return Makeup(parts)


Table = dict[int, Basic | Makeup | Blend]

_CEC2014: Table = {
    1: elliptic,
    2: cigar,
    3: discus,
    4: rosenbrock,
    5: ackley,
    6: weierstrass,
    7: griewank,
    8: _unrotated(rastrigin),
    9: rastrigin,
    10: _unrotated(schwefel),
    11: schwefel,
    12: katsuura,
    13: happycat,
    14: hgbat,
    15: grierosen,
    16: schaffer6,
    17: _hybrid((schwefel, 3), (rastrigin, 3), (elliptic, 4)),
    18: _hybrid((cigar, 3), (hgbat, 3), (rastrigin, 4)),
    19: _hybrid((griewank, 2), (weierstrass, 2), (rosenbrock, 3), (schaffer6, 3)),
    20: _hybrid((hgbat, 2), (discus, 2), (grierosen, 3), (rastrigin, 3)),
    21: _hybrid((schaffer6, 1), (hgbat, 2), (rosenbrock, 2), (schwefel, 2), (elliptic, 3)),
    22: _hybrid((katsuura, 1), (happycat, 2), (grierosen, 2), (schwefel, 2), (ackley, 3)),
    23: Blend(
        [rosenbrock, elliptic, cigar, discus, _unrotated(elliptic)],
        sigma=[10, 20, 30, 40, 50],
        height=[1, 1e-6, 1e-26, 1e-6, 1e-6],
        bias=[0, 100, 200, 300, 400],
    ),
    24: Blend(
        [_unrotated(schwefel), rastrigin, hgbat], sigma=[20, 20, 20], height=[1, 1, 1], bias=[0, 100, 200]
    ),
    25: Blend(
        [schwefel, rastrigin, elliptic], sigma=[10, 30, 50], height=[0.25, 1, 1e-7], bias=[0, 100, 200]
    ),
    26: Blend(
        [schwefel, happycat, elliptic, weierstrass, griewank],
        sigma=[10, 10, 10, 10, 10],
        height=[0.25, 1, 1e-7, 2.5, 10],
        bias=[0, 100, 200, 300, 400],
    ),
    27: Blend(
        [hgbat, rastrigin, schwefel, weierstrass, elliptic],
        sigma=[10, 10, 10, 20, 20],
        height=[10, 10, 2.5, 25, 1e-6],
        bias=[0, 100, 200, 300, 400],
    ),
    28: Blend(
        [grierosen, happycat, schwefel, schaffer6, elliptic],
        sigma=[10, 20, 30, 40, 50],
        height=[2.5, 10, 2.5, 5e-4, 1e-6],
        bias=[0, 100, 200, 300, 400],
    ),
    29: Blend([17, 18, 19], sigma=[10, 30, 50], height=[1, 1, 1], bias=[0, 100, 200]),
    30: Blend([20, 21, 22], sigma=[10, 30, 50], height=[1, 1, 1], bias=[0, 100, 200]),
}

_CEC2015: Table = {
    1: elliptic,
    2: cigar,
    3: ackley,
    4: rastrigin,
    5: schwefel,
    6: _hybrid((schwefel, 3), (rastrigin, 3), (elliptic, 4)),
    7: _hybrid((griewank, 2), (weierstrass, 2), (rosenbrock, 3), (schaffer6, 3)),
    8: _hybrid((schaffer6, 1), (hgbat, 2), (rosenbrock, 2), (schwefel, 2), (elliptic, 3)),
    9: Blend([_unrotated(schwefel), rastrigin, hgbat], sigma=[20, 20, 20], height=[1, 1, 1]),
    10: Blend([6, 7, 8], sigma=[10, 30, 50], height=[1, 1, 1]),
    11: Blend(
        [hgbat, rastrigin, schwefel, weierstrass, elliptic],
        sigma=[10, 10, 10, 20, 20],
        height=[10, 10, 2.5, 25, 1e-6],
    ),
    12: Blend(
        [schwefel, rastrigin, elliptic, schaffer6, happycat],
        sigma=[10, 20, 20, 30, 30],
        height=[2.5, 10, 1e-6, 10, 10],
    ),
    13: Blend([8, rastrigin, 6, schwefel, schaffer6], sigma=[10, 10, 10, 20, 20], height=[1, 10, 1, 2.5, 10]),
    14: Blend(
        [happycat, grierosen, schwefel, schaffer6, elliptic, cigar, rastrigin],
        sigma=[10, 20, 30, 40, 50, 50, 50],
        height=[10, 2.5, 2.5, 10, 1e-6, 1e-6, 10],
    ),
    15: Blend(
        [
            rastrigin,
            weierstrass,
            happycat,
            schwefel,
            rosenbrock,
            hgbat,
            katsuura,
            schaffer6,
            grierosen,
            ackley,
        ],
        sigma=[10, 10, 20, 20, 30, 30, 40, 40, 50, 50],
        height=[0.1, 0.25, 0.1, 0.025, 1e-3, 0.1, 1e-5, 10, 0.025, 1e-3],
    ),
}


def _with_schaffer_at(height: float, blend: Basic | Makeup | Blend) -> Blend:
    assert isinstance(blend, Blend)
    heights = [
        height if part is schaffer6 else old for part, old in zip(blend.components, blend.height, strict=True)
    ]
    return dataclasses.replace(blend, height=heights)


_CEC2015_RELEASE1 = _CEC2015 | {
    function: _with_schaffer_at(height, _CEC2015[function])
    for function, height in {12: 5e-4, 13: 5e-4, 14: 5e-4, 15: 5e-6}.items()
}

_CEC2017: Table = {
    1: cigar,
    2: powers,
    3: zakharov,
    4: rosenbrock,
    5: rastrigin,
    6: _unrotated(schaffer7),
    7: lunacek,
    8: rastrigin,
    9: levy2017,
    10: schwefel,
    11: _hybrid((zakharov, 2), (rosenbrock, 4), (rastrigin, 4)),
    12: _hybrid((elliptic, 3), (schwefel, 3), (cigar, 4)),
    13: _hybrid((cigar, 3), (rosenbrock, 3), (lunacek, 4)),
    14: _hybrid((elliptic, 2), (ackley, 2), (schaffer7, 2), (rastrigin, 4)),
    15: _hybrid((cigar, 2), (hgbat, 2), (rastrigin, 3), (rosenbrock, 3)),
    16: _hybrid((schaffer6, 2), (hgbat, 2), (rosenbrock, 3), (schwefel, 3)),
    17: _hybrid((katsuura, 1), (ackley, 2), (grierosen, 2), (schwefel, 2), (rastrigin, 3)),
    18: _hybrid((elliptic, 2), (ackley, 2), (rastrigin, 2), (hgbat, 2), (discus, 2)),
    19: _hybrid((cigar, 2), (rastrigin, 2), (grierosen, 2), (weierstrass, 2), (schaffer6, 2)),
    20: _hybrid((hgbat, 1), (katsuura, 1), (ackley, 2), (rastrigin, 2), (schwefel, 2), (schaffer7, 2)),
    21: Blend([rosenbrock, elliptic, rastrigin], sigma=[10, 20, 30], height=[1, 1e-6, 1], bias=[0, 100, 200]),
    22: Blend([rastrigin, griewank, schwefel], sigma=[10, 20, 30], height=[1, 10, 1], bias=[0, 100, 200]),
    23: Blend(
        [rosenbrock, ackley, schwefel, rastrigin],
        sigma=[10, 20, 30, 40],
        height=[1, 10, 1, 1],
        bias=[0, 100, 200, 300],
    ),
    24: Blend(
        [ackley, elliptic, griewank, rastrigin],
        sigma=[10, 20, 30, 40],
        height=[10, 1e-6, 10, 1],
        bias=[0, 100, 200, 300],
    ),
    25: Blend(
        [rastrigin, happycat, ackley, discus, rosenbrock],
        sigma=[10, 20, 30, 40, 50],
        height=[10, 1, 10, 1e-6, 1],
        bias=[0, 100, 200, 300, 400],
    ),
    26: Blend(
        [schaffer6, schwefel, griewank, rosenbrock, rastrigin],
        sigma=[10, 20, 20, 30, 40],
        height=[5e-4, 1, 10, 1, 10],
        bias=[0, 100, 200, 300, 400],
    ),
    27: Blend(
        [hgbat, rastrigin, schwefel, cigar, elliptic, schaffer6],
        sigma=[10, 20, 30, 40, 50, 60],
        height=[10, 10, 2.5, 1e-26, 1e-6, 5e-4],
        bias=[0, 100, 200, 300, 400, 500],
    ),
    28: Blend(
        [ackley, griewank, discus, rosenbrock, happycat, schaffer6],
        sigma=[10, 20, 30, 40, 50, 60],
        height=[10, 10, 1e-6, 1, 1, 5e-4],
        bias=[0, 100, 200, 300, 400, 500],
    ),
    29: Blend([15, 16, 17], sigma=[10, 30, 50], height=[1, 1, 1], bias=[0, 100, 200]),
    30: Blend([15, 18, 19], sigma=[10, 30, 50], height=[1, 1, 1], bias=[0, 100, 200]),
}

_CEC2020: Table = {
    1: cigar,
    2: schwefel,
    3: lunacek,
    4: grierosen,
    5: _CEC2014[17],
    6: _CEC2017[16],
    7: _CEC2014[21],
    8: _CEC2017[22],
    9: _CEC2017[24],
    10: _CEC2017[25],
}

#: By suite, function and dimension. Rounding would leave the first part of this one without a coordinate.
EXCEPTIONS = {("cec2020", 6, 5): _hybrid((schaffer6, 2), (hgbat, 2), (rosenbrock, 2), (schwefel, 4))}

_CEC2022: Table = {
    1: zakharov,
    2: rosenbrock,
    3: _unrotated(schaffer7),
    4: rastrigin,
    5: levy2022,
    6: _hybrid((cigar, 4), (hgbat, 4), (rastrigin, 2)),
    7: _hybrid((hgbat, 1), (katsuura, 2), (ackley, 2), (rastrigin, 2), (schwefel, 1), (schaffer7, 2)),
    8: _hybrid((katsuura, 3), (happycat, 2), (grierosen, 2), (schwefel, 1), (ackley, 2)),
    9: Blend(
        [rosenbrock, elliptic, cigar, discus, _unrotated(elliptic)],
        sigma=[10, 20, 30, 40, 50],
        height=[1, 1e-6, 1e-26, 1e-6, 1e-6],
        bias=[0, 200, 300, 100, 400],
    ),
    10: Blend(
        [_unrotated(schwefel), rastrigin, hgbat], sigma=[20, 10, 10], height=[1, 1, 1], bias=[0, 200, 100]
    ),
    11: Blend(
        [schaffer6, schwefel, griewank, rosenbrock, rastrigin],
        sigma=[20, 20, 30, 30, 20],
        height=[5e-4, 1, 10, 1, 10],
        bias=[0, 200, 300, 400, 200],
    ),
    12: Blend(
        [hgbat, rastrigin, schwefel, cigar, elliptic, schaffer6],
        sigma=[10, 20, 30, 40, 50, 60],
        height=[10, 10, 2.5, 1e-26, 1e-6, 5e-4],
        bias=[0, 300, 500, 100, 400, 200],
    ),
}

#: From F1 on, where they are not 100 times the function's number.
MINIMA = {
    "cec2020": (100, 1100, 700, 1900, 1700, 1600, 2100, 2200, 2400, 2500),
    "cec2022": (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700),
}
#: The numbers in the names of the data files, where they are not the functions' own.
FILE_NUMBERS = {"cec2020": (1, 2, 3, 7, 4, 16, 6, 22, 24, 25)}

TABLES = {
    "cec2014": _CEC2014,
    "cec2015": _CEC2015,
    "cec2015release1": _CEC2015_RELEASE1,
    "cec2017": _CEC2017,
    "cec2020": _CEC2020,
    "cec2022": _CEC2022,
} | {name: {f: entry for f, entry in _CEC2017.items() if f != 2} for name in SINCE_2024}
