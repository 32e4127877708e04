"""What must be the same for a call of `minimize` to resume another."""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxshade.core.algorithm import Algorithm
from jaxshade.fingerprint import digest
from jaxshade.runtime.setup import Setup
from jaxshade.storage.identity import version1
from jaxshade.storage.identity.problem import Found, Identity, variables_of
from jaxshade.storage.identity.settings import describe_optimizer, describe_settings, setting_differences

_VARIABLES, _STOPPING = "declaration of the variables", "stopping (without max_evals)"
BUDGET = "budget (max_evals)"


@dataclasses.dataclass(frozen=True)
class Resumable:
    """`polish` is the argument of that name with the evaluations set aside for it, or None."""

    identity: Identity
    algorithm: Algorithm
    setup: Setup
    runs: int | None
    polish: tuple[Any, int] | None
    keeps_evaluations: bool = False

    def to_store(self, evaluated: Sequence[tuple[np.ndarray, float]] | None) -> dict[str, Any]:
        return {"call": self._arguments, "problem": self.identity.to_store(evaluated)}

    def difference(
        self, stored: Mapping[str, Any], found: Found, source: str, allow_changes: bool
    ) -> str | None:
        """Why this call cannot resume from a checkpoint's header, if it cannot."""
        problem, is_first_version = self.identity.problem, stored["version"] == 1
        arguments, polish = dict(self._arguments), self.polish
        if is_first_version and polish is not None and not polish[1]:
            arguments["polish"] = polish = None  # without evaluations of its own, a polish was left out
        if is_first_version:
            arguments |= version1.arguments(problem, polish)
        if (budget := stored["call"][BUDGET]) < arguments[BUDGET]:
            # What follows from a budget may grow with it.
            arguments |= {name: stored["call"].get(name) for name in (BUDGET, _STOPPING, "polish")}
            if (milestones := self.setup.task.milestones) is not None:
                earlier = milestones[milestones <= budget]
                arguments["history"] = digest(earlier) if len(earlier) else None
        for name, now in arguments.items():
            # An argument that did not exist then is None by default.
            was = stored["call"].get(name)
            if name == "setting":
                new_python = is_first_version and version1.code_differs(stored, problem)
                differences = setting_differences(
                    was, self.algorithm, now, source if new_python else None, allow_changes
                )
                was, now = ({name: pair[side] for name, pair in differences.items()} for side in (0, 1))
            if name == _VARIABLES and was and now:
                changed = [path for path in was | now if was.get(path) != now.get(path)]
                if changed:
                    return f"it was made with another declaration of {', '.join(changed)}"
            if was != now:
                return f"it was made with another {name}: {was}, and this call has {now}"
        return self.identity.difference(stored.get("problem"), found, allow_changes)

    @functools.cached_property
    def _arguments(self) -> dict[str, Any]:
        """By the names that an error uses."""
        task, start, problem = self.setup.task, self.setup.start, self.identity.problem

        def arrays(tree: Any) -> str | None:
            return digest(*leaves) if (leaves := jax.tree.leaves(tree)) else None

        polish = None
        if self.polish is not None:
            method = "L-BFGS-B" if self.polish[0] is True else describe_optimizer(self.polish[0], task.box)
            polish = f"{method}, for {self.polish[1]} evaluations"
        arguments = {
            "dimension": task.box.dim,
            "algorithm": self.algorithm.name,
            "setting": describe_settings(self.algorithm),
            BUDGET: int(task.max_evals),
            "number of runs": self.runs,
            "dtype": str(task.box.dtype),
            "seed": np.asarray(start.key).tolist(),
            "sense (maximize)": problem.sign < 0 or None,
            "target": None if task.target is None else problem.sign * float(task.target),
            "tol": task.tolerances and [float(tolerance) for tolerance in jax.tree.leaves(task.tolerances)],
            _STOPPING: "as it sees fit" if task.may_stop else None,
            "stall_evals": None if task.stall_evals is None else int(task.stall_evals),
            "polish": polish,
            "noisy": task.noisy or None,
            "keep_evaluations": self.keeps_evaluations or None,
            "return_population": task.kept_rows is not None,
            _VARIABLES: variables_of(problem),
            "integrality": arrays(problem.integers and problem.integers.mask),
            # The ends of a warped box are computed, and so may differ between machines by rounding.
            "box (bounds)": arrays(task.box if problem.space.warp is None else problem.space.limits),
            "x0": arrays(
                start.x0 if problem.space.warp is None or start.x0 is None else start.x0.astype(np.float32)
            ),
            "history": arrays(task.milestones),
        }
        return json.loads(json.dumps(arguments))
