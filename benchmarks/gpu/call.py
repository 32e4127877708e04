"""The call of `minimize` that a case makes, and the check of its answer."""

import dataclasses
import hashlib

import jax
import numpy as np
import objectives

import jaxshade as js

_TOLERANCES = {"float32": 1e-5, "float64": 1e-10}


class Wrong(Exception):
    """A case has run, and its outcome is not what the manual promises."""


def require(condition, fault):
    if not condition:
        raise Wrong(fault)


@dataclasses.dataclass(frozen=True)
class Call:
    """`samples` is the size of the data of an objective that fits some, and `plan` has fields of a `Plan`."""

    algorithm: str = "jso"
    dim: int = 30
    runs: int = 51
    dtype: str = "float64"
    max_evals: int | None = None
    objective: str = "rastrigin"
    samples: int | None = None
    plan: dict = dataclasses.field(default_factory=dict)

    @property
    def budget(self):
        return self.max_evals or 10_000 * self.dim

    @property
    def function(self):
        return getattr(objectives, self.objective)

    @property
    def data(self):
        return (
            objectives.samples(self.samples)
            if self.samples
            else objectives.shift_and_rotation(self.dim, self.dtype)
        )

    def __call__(self, **options):
        result = js.minimize(
            self.function,
            objectives.box(self.dim, self.dtype),
            self.algorithm,
            args=self.data,
            runs=self.runs,
            max_evals=self.budget,
            plan=js.Plan(**self.plan),
            **options,
        )
        return jax.block_until_ready(result)

    def in_numpy(self, points):
        data = self.data
        return np.array([self.function(x, *data, xp=np) for x in np.asarray(points, float)])

    def check(self, result):
        """The largest gap between `fun` and NumPy's value at `x`, as a share of that value or of 100."""
        x, fun = np.asarray(result.x), np.asarray(result.fun)
        require(x.dtype == fun.dtype == self.dtype, f"x is in {x.dtype} and fun in {fun.dtype}")
        require(np.all(result.success), result.message)
        require(np.all(np.abs(x) <= objectives.BOUND), "x is out of bounds")
        require(np.max(result.nfev) <= self.budget, "the budget was exceeded")
        # Each run of a large job is checked, unless NumPy would take long over them.
        chosen = np.unique(np.linspace(0, self.runs - 1, 64 if self.samples else self.runs, dtype=int))
        expected = self.in_numpy(x[chosen])
        gap = float(np.max(np.abs(fun[chosen] - expected) / np.maximum(np.abs(expected), 100)))
        require(gap <= _TOLERANCES[self.dtype], f"fun is off NumPy's value at x by {gap:.1e}")
        return gap


def digest(result):
    arrays = result.x, result.fun, result.nfev
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()[:16]
