"""In which precision a search computes, without a change to the caller's settings of JAX."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.pytree import float64_on, is_float64_on
from jaxshade.tracing.internals import is_transformed, refuse_after_fork
from jaxshade.tracing.trace import is_data


@dataclasses.dataclass(frozen=True)
class Caller:
    """The settings of JAX under which the library was called. The user's own Python code runs under these."""

    float64: bool
    device: Any

    @staticmethod
    def now() -> "Caller":
        return Caller(is_float64_on(), jax.config.jax_default_device)  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with float64_on(self.float64), jax.default_device(self.device):
            yield

    def arrays(self, tree: Any) -> Any:
        """JAX arrays, unless the caller's JAX would round them to float32 at their first use. Then NumPy arrays."""
        leaves = jax.tree.leaves(tree)
        stays = not self.float64 and any(getattr(leaf, "dtype", None) == np.float64 for leaf in leaves)

        # Leaf by leaf, since under `vmap` one call cannot take arrays that are batched along different axes.
        def converted(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array):
                return np.array(leaf) if stays else leaf
            return (np.array if stays else jax.device_put)(leaf) if is_data(leaf) else leaf

        return jax.tree.map(converted, tree)


class _Problem(Protocol):
    @property
    def box(self) -> Box: ...

    @property
    def on_host(self) -> bool: ...

    def is_same_in_float64(self) -> bool: ...


P = TypeVar("P", bound=_Problem)


@contextlib.contextmanager
def searching(make: Callable[..., P]) -> Iterator[P]:
    """The problem that `make(caller=, narrow=)` gives, within the settings of JAX under which it is to be searched.

    This thread then computes in float64, unless the bounds are float32 arrays, the caller is transforming the call in
    float32, or the user's functions can be traced only in float32. A host objective's search stays on the CPU.
    """
    refuse_after_fork()
    caller, problem = Caller.now(), None
    if caller.float64 or not is_transformed():
        with float64_on():
            problem = make(caller=caller, narrow=False)
            if not (caller.float64 or (problem.box.dtype == np.float64 and problem.is_same_in_float64())):
                problem = None
    has_float64 = problem is not None
    problem = problem or make(caller=caller, narrow=True)
    with float64_on(has_float64), jax.default_device(cpu() if problem.on_host else caller.device):
        yield problem


def cpu() -> Any:
    with contextlib.suppress(RuntimeError):  # the user has left it out of JAX_PLATFORMS
        return jax.local_devices(backend="cpu")[0]
