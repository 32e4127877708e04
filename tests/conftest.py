import contextlib
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and official data that lies beside the checkout."""
    if not (SHARED / "reference").is_dir():
        reason = "needs the reference data in a folder 'shared' beside the checkout"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture
def float32_only():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A context that lists every lowering and compilation within it, in any thread."""

    @contextlib.contextmanager
    def listen():
        _COMPILATIONS.clear()
        found = []
        yield found
        found.extend(_COMPILATIONS)

    return listen


_COMPILATIONS = []


def _note_compilation(event, duration, **_):
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        _COMPILATIONS.append(event)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@pytest.fixture(params=["cpu", "default"])
def branch(request, monkeypatch):
    """Run the code that is meant for a CPU, and then here too the code that is meant for a GPU."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **ways: ways[request.param](*args))
