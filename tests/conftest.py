import contextlib
import gc
import os
from pathlib import Path

import jax
import psutil
import pytest

from jaxshade.ops.devices import Form, in_form
from jaxshade.runtime import compiler

jax.config.update("jax_enable_x64", True)

# Nearly all of the tests' time is compilation, so they share a cache. A size limit would scan it at each write.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
}
QUICK_FLAGS = [
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]


def pytest_addoption(parser):
    parser.addoption("--light", action="store_true", help="compile with fewer optimizations, and so sooner")


def pytest_configure(config):
    """Child processes inherit all this. The quick run spares LLVM all optimizations."""
    for name, value in CACHE.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    if config.option.light or "not slow" in config.option.markexpr:
        level = f"--xla_backend_optimization_level={int(config.option.light)}"
        os.environ.setdefault("XLA_FLAGS", " ".join([level, *QUICK_FLAGS]))
    # Tracing makes many small objects, and collecting them often is slow.
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def _few_programs():
    """Each compiled program holds memory mappings, and a process that runs out of those crashes."""
    if psutil.Process().memory_info().rss > 2 << 30:
        compiler._kept.clear()
        jax.clear_caches()
        gc.collect()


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


@pytest.fixture(params=Form, ids=lambda form: form.name)
def branch(request):
    """Each form of the operations, that for a GPU included."""
    with in_form(request.param):
        yield
