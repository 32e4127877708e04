"""`auto` without one of its regimes, under names such as auto-without-axes."""

from dataclasses import dataclass

from jaxshade.algorithms.auto import Auto, portfolio, regimes_for
from jaxshade.algorithms.registry import resolve
from jaxshade.hybrids.portfolio.regimes import Regime

PREFIX = "auto-without-"


@dataclass(frozen=True, repr=False)
class Without(Auto):
    def search(self, context):
        left_out = Regime[self.name.removeprefix(PREFIX).upper()]
        kept = [regime for regime in regimes_for(context) if regime != left_out]
        if left_out == Regime.FIRST and Regime.MODEL not in kept:
            kept.sort(key=lambda regime: regime != Regime.LARGE)
        if left_out == Regime.MODEL:
            kept.sort(key=lambda regime: regime != Regime.FIRST)
        return portfolio(context, self.gradient, tuple(kept))


def algorithm(entrant):
    return Without(entrant) if entrant.startswith(PREFIX) else resolve(entrant)
