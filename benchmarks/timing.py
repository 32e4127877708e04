"""What the benchmarks share: a stopwatch, a description of the machine, and their stored figures and tables."""

import contextlib
import importlib.metadata
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
from filelock import FileLock

from jaxshade.files import atomic_write
from jaxshade.machine import cores
from jaxshade.names import counted

# Programs from an earlier run would hide the time of compilation.
os.environ.setdefault("JAXSHADE_CACHE", "0")

RESULTS = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[1] / "docs"
#: From docs/: the manual's page of benchmarks, and the longer tables beside their data.
PAGE, DETAILS = "benchmarks.md", "../benchmarks/results/README.md"
REPRODUCTION = "../benchmarks/results/reproduction/README.md"
NOT_MEASURED = "This has not been measured."


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def fresh_environment(cache=None):
    """With float64, and with no compiled programs on disk but those in the folder `cache`."""
    where = {"JAXSHADE_CACHE": "0"} if cache is None else {"JAXSHADE_CACHE": "1", "XDG_CACHE_HOME": cache}
    return os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "true"} | where


def in_fresh_process(program, *arguments, cache=None):
    """The JSON on the last line that a Python program prints."""
    environment = fresh_environment(cache)
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return json.loads(
        subprocess.check_output(command, env=environment, cwd=Path(__file__).parent).splitlines()[-1]
    )


@contextlib.contextmanager
def silenced():
    """Drop what compiled code prints."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def machine():
    cpu = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    versions = []
    for package in ("jax", "genoxide", "minionpy", "scipy"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    device = jax.devices()[0].device_kind
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"{cpu}, {counted(cores(), 'core')}; JAX on {device}; {software}"


def spread(values, digits=3):
    """The median, and the range if there are several."""
    middle = f"{statistics.median(values):.{digits}g}"
    return middle if len(values) == 1 else f"{middle} ({min(values):.{digits}g} to {max(values):.{digits}g})"


def markdown(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def write_into(page, marker, text):
    """Replace what stands between `<!-- marker -->` and `<!-- end -->` on a page of the docs."""
    marked = re.compile(rf"(<!-- {marker} -->\n).*?(<!-- end -->)", re.DOTALL)
    old = (DOCS / page).read_text("utf-8")
    if not marked.search(old):
        raise ValueError(f"docs/{page} has no place marked <!-- {marker} -->.")
    with atomic_write(DOCS / page) as file:
        file.write(marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", old).encode())


def write_table(marker, text):
    """Write into the manual's page if it has the marker, and otherwise among the longer tables."""
    is_in_manual = f"<!-- {marker} -->" in (DOCS / PAGE).read_text("utf-8")
    write_into(PAGE if is_in_manual else DETAILS, marker, text or NOT_MEASURED)


def load(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def store(name, key, figures):
    """Keep each measurement as it finishes, with the machine that made it."""
    RESULTS.mkdir(exist_ok=True)
    # Two processes may store side by side.
    with FileLock(RESULTS / ".lock"), atomic_write(RESULTS / f"{name}.json") as file:
        everything = load(name) | {key: figures | {"machine": machine()}}
        file.write(json.dumps(everything, indent=1).encode() + b"\n")


def write_machines():
    """Name every processor and version that a stored figure was measured with. A GPU's table names its own."""
    names = (path.stem for path in RESULTS.glob("*.json") if path.stem != "gpu")
    hardware, versions = {}, {}
    for description in sorted({figures["machine"] for name in names for figures in load(name).values()}):
        processor, count, device, software = re.fullmatch(
            r"(.*), (\d+) cores?; JAX on (.*); (.*)", description
        ).groups()
        hardware.setdefault(processor if device == "cpu" else f"{processor} and {device}", {})[count] = None
        for package, version in map(str.split, software.split(", ")):
            versions.setdefault(package, {})[version] = None
    machines = " and on ".join(f"{name} (cores: {' or '.join(counts)})" for name, counts in hardware.items())
    software = ", ".join(f"{package} {' or '.join(found)}" for package, found in versions.items())
    write_table("machines", f"The figures were measured on {machines}, with {software}.")
