"""What a fit returns."""

import dataclasses
import functools
import html
from typing import Any, Literal

import jax
import numpy as np

from jaxshade.checks import check_choice, check_count, check_number
from jaxshade.fitting import intervals, plot, report
from jaxshade.fitting.data import MESSAGES, FitStatus, as_input
from jaxshade.fitting.descents import Ends
from jaxshade.fitting.fitter import Fitter, Solution
from jaxshade.fitting.losses import BENDS
from jaxshade.fitting.minima import FitMinimum, distinct
from jaxshade.fitting.model import Model
from jaxshade.fitting.parameters import Parameters
from jaxshade.fitting.search import POLISHING
from jaxshade.fitting.wrappers import Bound
from jaxshade.names import in_words
from jaxshade.pytree import PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`, `least_squares` or `fit_many`. Printing it gives a report.

    Its arrays are NumPy's, and those of `fit_many` have the data's leading axes. `fits[index]` selects among them.
    A pickled fit keeps its numbers, but not its model.

    Attributes:
        loss: The name of the loss.
        is_absolute: Whether the errors rest on a known σ or on counts, and not on the size of the residuals.
    """

    loss: str
    is_absolute: bool
    _parameters: Parameters
    _solved: Solution
    #: The numbers of its data sets, with its leading axes.
    _sets: np.ndarray
    _fitter: Fitter | None
    _ends: Ends | None = None

    @property
    def params(self) -> PyTree:
        """The best parameters, in the structure of the space. Real ones are NaN where a data set has no fit."""
        with np.errstate(all="ignore"):
            return self._parameters.values(self._shaped(self._solved.x.copy()))

    @property
    def stderr(self) -> PyTree:
        """Their standard errors. NaN for one that is fixed, discrete, on a bound or not identifiable."""
        return self._parameters.spread(self._shaped(self._stderr), np.nan)

    @property
    def on_bound(self) -> PyTree:
        """Which parameters have ended on a bound. The others' errors are those with these held there."""
        return self._parameters.spread(self._shaped(self._solved.errors.on_bound), False)

    @property
    def identifiable(self) -> PyTree:
        """False where others can make up for a parameter, or its error exceeds its range and thrice its magnitude."""
        return self._parameters.spread(self._shaped(self._solved.errors.identifiable), True)

    @property
    def names(self) -> list[str]:
        """The parameters that are fitted, in the order of the space and of the rows of `covariance`."""
        return list(self._parameters.free())

    @property
    def covariance(self) -> np.ndarray:
        """In the parameters' own units, even on a log scale. NaN in the row and column of one without an error."""
        order = list(self._parameters.free().values())
        factor = self._solved.errors.factor[:, order] * self._units[:, order, None]
        return self._shaped(np.einsum("rik,rjk->rij", factor, factor))

    @property
    def correlation(self) -> np.ndarray:
        stderr = self._shaped(self._stderr[:, list(self._parameters.free().values())])
        with np.errstate(all="ignore"):
            return np.clip(self.covariance / stderr[..., None] / stderr[..., None, :], -1, 1)

    @property
    def chi2(self) -> Any:
        """The sum of the squared residuals over σ². For counts the deviance, and for a robust loss its sum."""
        return self._shaped(self._solved.cost * self._solved.scale**2)

    @property
    def dof(self) -> Any:
        """The degrees of freedom: the points, less the parameters that they determine."""
        return self._shaped(self._solved.errors.dof)

    @property
    def aic(self) -> Any:
        """Akaike's information criterion, up to a constant of the data. NaN for a robust loss."""
        return self._criterion(2)

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion, likewise."""
        return self._criterion(np.log(np.maximum(self._solved.errors.points, 1)))

    @property
    def descents(self) -> Any:
        """How many descents were made."""
        return self._shaped(self._solved.descents)

    @property
    def status(self) -> Any:
        """A `FitStatus`, or an array of their numbers."""
        return self._shaped(self._solved.status) if self._sets.ndim else FitStatus(self._solved.status[0])

    @property
    def success(self) -> Any:
        """Whether the best descent has converged."""
        return self.status == FitStatus.CONVERGED

    @property
    def message(self) -> str:
        return in_words(self.status, MESSAGES, "data set")

    @property
    def residuals(self) -> PyTree:
        """The data less the fitted values, or for `least_squares` its own residuals. NaN in a gap."""
        with (fitter := self._open()).opened():
            y, weights, _ = fitter.data.rows(self._sets.ravel(), fitter.dim)
            differences = np.where(weights > 0, y - self._values(fitter.model), np.nan)
        return fitter.model.outputs.tree(self._shaped(differences if self._has_data else -differences))

    def predict(self, x: Any = None) -> PyTree:
        """The fitted model at `x`, by default that of the data."""
        with self._open().opened(), (model := self._model_at(x)).opened():
            return model.outputs.tree(self._shaped(self._values(model)))

    def band(self, x: Any = None, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper edge of the fitted model's confidence band at `x`, from the covariance."""
        _check_level(level)
        with (fitter := self._open()).opened(), (model := self._model_at(x)).opened():
            edges = np.full((2, self._sets.size, model.outputs.size), np.nan)

            def work(rows: np.ndarray) -> None:
                solved = self._solved.at(rows)
                values, jacobian, _ = model.linearize(solved.x)
                is_free = ~(solved.errors.on_bound | model.is_held)
                spread = np.einsum(
                    "rjn,rjk->rnk", np.where(is_free[..., None], jacobian, 0), solved.errors.factor
                )
                reach = intervals.quantile(fitter, solved, level)[:, None] * np.linalg.norm(spread, axis=2)
                edges[:, rows] = values - reach, values + reach

            list(fitter.in_blocks(work, self._fitted, model.block))
        return model.outputs.tree(self._shaped(edges[0])), model.outputs.tree(self._shaped(edges[1]))

    def interval(
        self, level: float = 0.95, method: Literal["profile", "bootstrap"] = "profile", *, samples: int = 1000
    ) -> PyTree:
        """A confidence interval (low, high) for each parameter; for a list, an array with those in its last axis.

        An interval ends at a bound that it reaches. That of a fixed or discrete parameter is NaN.

        Args:
            samples: How many data sets the bootstrap simulates.
        """
        _check_level(level)
        check_choice("method", method, "profile", "bootstrap")
        check_count("samples", samples, 2)
        fitter, space = self._open(), self._parameters.space
        limits = np.full((self._sets.size, 2, space.box.dim), np.nan)
        find = (
            intervals.profile
            if method == "profile"
            else functools.partial(intervals.bootstrap, samples=samples)
        )

        def work(rows: np.ndarray) -> None:
            limits[rows] = find(fitter, self._sets.ravel()[rows], self._solved.at(rows), level)

        with fitter.opened():
            size = fitter.model.block // (2 * space.box.dim if method == "profile" else samples)
            list(fitter.in_blocks(work, self._fitted, max(size, 1)))
            numbers = np.where(limits <= space.box.lower, space.limits.lower, space.numbers(limits))
            numbers = np.where(limits >= space.box.upper, space.limits.upper, numbers)
        low, high = (self._parameters.spread(self._shaped(numbers[:, side]), np.nan) for side in (0, 1))
        if isinstance(low, np.ndarray):
            return np.stack([low, high], axis=-1)
        pairs = jax.tree.map(lambda *pair: pair, low, high)
        return {key: pairs[key] for key in low} if isinstance(low, dict) else pairs

    def minima(self) -> list[FitMinimum]:
        """The distinct minima that the descents have found, best first, each with `params`, `chi2` and `count`."""
        fitter, solved = self._open(), self._solved
        if self._sets.ndim:
            raise ValueError("minima() is for one data set. Choose it first, as in fits[0].minima().")
        if not len(self._fitted):
            return []
        with fitter.opened():
            data = fitter.weighted(self._sets.ravel(), solved)
            ends, counts = distinct(fitter, *self._sorted_ends(), *data)
            ends = fitter.model.descend(ends.x, *data, np.zeros(len(counts), int), POLISHING)
            ends = ends._replace(slack=1e4 * ends.slack)
            # The fit itself comes first among those that are level with it.
            is_level = ends.are_level_with_first()
            order = np.argsort(np.where(is_level, ends.cost[0], ends.cost), kind="stable")
            order = order[ends.is_converged[order] | (order == 0)]
            ends, counts = distinct(fitter, ends.at(order), counts[order], *data)
        return [
            FitMinimum(self._parameters.values(x), float(cost * solved.scale[0] ** 2), int(count))
            for x, cost, count in zip(ends.x, ends.cost, counts, strict=True)
        ]

    def plot(self, x: Any = None) -> Any:
        """A matplotlib figure of the data, the fit with its 95% band, and the residuals; for many fits, maps.

        Args:
            x: Where to draw the fitted curve, by default at the data's x.
        """
        if self._sets.ndim:
            return plot.maps(
                self.names, self._shaped(self._numbers[:, list(self._parameters.free().values())])
            )
        with (fitter := self._open()).opened():
            y, weights, _ = fitter.data.rows(self._sets.ravel(), fitter.dim)
            observed, sigma = (
                fitter.model.outputs.tree(np.where(weights > 0, each, np.nan)[0]) for each in (y, 1 / weights)
            )
        if not self._has_data:
            return plot.curves(None, self.residuals)
        own_x, has_sigma = fitter.model.fun.x, self.is_absolute and self.loss != "poisson"  # type: ignore[attr-defined]
        curve = own_x if x is None else as_input(x), self.predict(x), *self.band(x)
        return plot.curves(own_x, self.residuals, observed, sigma if has_sigma else None, curve)

    def __getitem__(self, index: Any) -> "Fit":
        rows = np.arange(self._sets.size).reshape(self._sets.shape)[index]
        return dataclasses.replace(
            self, _solved=self._solved.at(np.ravel(rows)), _sets=np.asarray(self._sets[index])
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitter": None}

    def __repr__(self) -> str:
        return report.of_many(self) if self._sets.ndim else report.of_one(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @functools.cached_property
    def _equally_good(self) -> int:
        """How many minima are level with the best, the best included."""
        if self._ends is None or not len(self._fitted):
            return 1
        with (fitter := self._open()).opened():
            ends, counts = self._sorted_ends()
            is_level = ends.are_level_with_first()
            data = fitter.weighted(self._sets.ravel(), self._solved)
            return len(distinct(fitter, ends.at(is_level), counts[is_level], *data)[1])

    def _sorted_ends(self) -> tuple[Ends, np.ndarray]:
        """The fit's own point, and then all finite ends with a count of one. `fit_many` has kept none."""
        ends = self._ends or self._open().solve_one(int(self._sets))[1]
        own = ends.at([0])._replace(x=self._solved.x, cost=self._solved.cost)
        order = 1 + np.argsort(ends.cost[1:])
        others = ends.at(order[ends.cost[order] < np.inf])
        return Ends.joined([own, others]), np.append(0, np.ones(len(others.cost), int))

    def _shaped(self, rows: np.ndarray) -> Any:
        return rows.reshape(self._sets.shape + rows.shape[1:])[()]

    @property
    def _fitted(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self._solved.cost))

    @property
    def _has_data(self) -> bool:
        return isinstance(self._open().model.fun, Bound)

    @property
    def _numbers(self) -> np.ndarray:
        return self._parameters.space.numbers(self._solved.x)

    @property
    def _units(self) -> np.ndarray:
        """What turns a length in the search's box into the user's units, or NaN without a standard error."""
        space, errors = self._parameters.space, self._solved.errors
        has_error = errors.identifiable & ~errors.on_bound & space.is_real & (space.box.width > 0)
        return np.where(has_error, 1 if space.warp is None else space.warp.slope(self._solved.x), np.nan)

    @property
    def _stderr(self) -> np.ndarray:
        factor = self._solved.errors.factor
        return np.sqrt(np.einsum("rik,rik->ri", factor, factor)) * self._units

    @np.errstate(all="ignore")
    def _criterion(self, price: Any) -> Any:
        cost, points = self._solved.cost, self._solved.errors.points
        misfit = (
            np.nan if self.loss in BENDS else cost if self.is_absolute else points * np.log(cost / points)
        )
        return self._shaped(misfit + price * (points - self._solved.errors.dof))

    def _open(self) -> Fitter:
        if self._fitter is None:
            raise ValueError(
                "This fit has been pickled or copied, which keeps its numbers but not its model."
            )
        return self._fitter

    def _model_at(self, x: Any) -> Model:
        model = self._open().model
        if x is None:
            return model
        if not isinstance(model.fun, Bound):
            raise TypeError(
                "least_squares knows only residuals, so there is no model to evaluate at an x. Use fit."
            )
        x = as_input(x)
        shape = np.shape(x) if model.fun.shape == getattr(model.fun.x, "shape", None) else ()
        return model.with_function(Bound(model.fun.model, x, shape))

    def _values(self, model: Model) -> np.ndarray:
        values = np.full((self._sets.size, model.outputs.size), np.nan)
        if len(rows := self._fitted):
            values[rows] = model.values(self._solved.x[rows])
        return values


def _check_level(level: float) -> None:
    check_number("level", level, 0, 1)
    if level in (0, 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
