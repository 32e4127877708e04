"""The five papers: their experiments, and which of our settings stands for each printed name."""

import dataclasses
from collections.abc import Mapping

from jaxshade.names import bare


@dataclasses.dataclass(frozen=True)
class Paper:
    """A paper's experiment.

    Attributes:
        settings: for each name in its tables, the algorithm as `minimize` takes it.
            The versions of L-SHADE are inferred.
        dims: for each suite, its dimensions; empty where each function has its own.
        test: the test behind its +/≈/− counts.
        is_entry: whether its tables summarize the runs that its authors sent to a competition.
        further_claims: by the rival that each is about.
    """

    name: str
    authors: str
    title: str
    claim: str
    settings: Mapping[str, str]
    dims: Mapping[str, tuple[int, ...]]
    runs: int = 51
    test: str = "rank-sum"
    is_entry: bool = True
    further_claims: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def year(self) -> str:
        return self.authors[-5:-1]

    @property
    def citation(self) -> str:
        return f"{self.authors}. {self.title}."


_ALL_DIMS = (10, 30, 50, 100)
_INERTIA_BASES = {
    "L-SHADE": "lshade:version=paper",
    "L-SHADE-50": "lshade50",
    "L-SHADE-cnEpSin": "lshade-cnepsin",
    "L-SHADE-SPACMA": "lshade-spacma",
}


def _with_inertia(setting: str) -> str:
    name, colon, rest = setting.partition(":")
    return f"{name}-pwi{colon}{rest}"


# Piotrowski's Table 5: the successes that inertia needs, as a count or as a share of the population.
_THRESHOLDS = {str(count): f"inertia_count={count}" for count in (2, 1, 0)}
_THRESHOLDS |= {f"{100 * share:g}%": f"inertia_share={share}" for share in (0.2, 0.1, 0.05, 0.025, 0.005)}
THRESHOLD_SETTINGS = {
    f"{name}-PWI (threshold {threshold})": f"{_with_inertia(setting)}:{option}"
    for threshold, option in _THRESHOLDS.items()
    for name, setting in _INERTIA_BASES.items()
}

# The scores in Table X of the jSO paper, which counts F2.
JSO_SCORES = {"jSO": 100.0, "iL-SHADE": 93.30, "L-SHADE": 63.64}

PAPERS = {
    paper.name: paper
    for paper in (
        Paper(
            "ilshade",
            "Brest, Sepesy Maučec and Bošković (2016)",
            "iL-SHADE: Improved L-SHADE algorithm for single objective real-parameter optimization. IEEE CEC",
            "iL-SHADE beats L-SHADE",
            {"iL-SHADE": "ilshade", "L-SHADE": "lshade:version=1.0.0"},
            {"cec2014": _ALL_DIMS},
        ),
        Paper(
            "lshade44",
            "Poláková, Tvrdík and Bujok (2016)",
            "L-SHADE with competing strategies applied to CEC2015 learning-based test suite. IEEE CEC",
            "LSHADE44 beats L-SHADE",
            {"LSHADE44": "lshade44:randrl_sign=fixed", "L-SHADE": "lshade:version=paper"},
            {"cec2015release1": _ALL_DIMS},
        ),
        Paper(
            "jso",
            "Brest, Sepesy Maučec and Bošković (2017)",
            "Single objective real-parameter optimization: Algorithm jSO. IEEE CEC",
            "jSO beats L-SHADE",
            {"jSO": "jso", "L-SHADE": "lshade:version=1.0.0", "iL-SHADE": "ilshade"},
            {"cec2017": _ALL_DIMS},
            further_claims={"iL-SHADE": "jSO beats iL-SHADE"},
        ),
        Paper(
            "shade-ils",
            "Molina, LaTorre and Herrera (2018)",
            "SHADE with iterative local search for large-scale global optimization. IEEE CEC",
            "SHADE-ILS beats MOS",
            {
                "SHADE-ILS": "shade-ils:version=authors",
                "SHADE-ILS (SaDE)": "shade-ils:version=authors:explorer=sade:keeps_mean=false",
                "SHADE-ILS (old restart)": "shade-ils:version=authors:restart=old",
                "IHDELS": "shade-ils:version=ihdels-program",
            },
            {"cec2013lsgo": ()},
            runs=25,  # The text says 51, but the printed statistics are those of 25 runs.
        ),
        Paper(
            "pwi",
            "Piotrowski (2018)",
            "L-SHADE optimization algorithms with population-wide inertia. Information Sciences",
            "Inertia improves each variant",
            {
                label: setting
                for name, base in _INERTIA_BASES.items()
                for label, setting in [(name, base), (f"{name}-PWI", _with_inertia(base))]
            },
            {"cec2017": (50,), "cec2014": (50,), "cec2011": ()},
            test="signed-rank",
            is_entry=False,
        ),
    )
}


def get_paper(name: str) -> Paper:
    """A paper by its algorithm's name. Case, hyphens and underscores are ignored."""
    for paper in PAPERS.values():
        if bare(paper.name) == bare(name):
            return paper
    raise ValueError(f"There is no paper {name!r}. The papers are {', '.join(PAPERS)}.")
