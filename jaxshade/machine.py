"""How many of the machine's cores, and how much of its memory, this process may use."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    """The least of the machine's cores, this process's affinity and a container's CPU quota."""
    import loky  # here, so that importing jaxshade does not pay for it

    return loky.cpu_count()


def host_memory() -> int:
    """In bytes: the least of the machine's memory and the limits of the shell, a container and a batch job."""
    return min(
        psutil.virtual_memory().total, *_shell_limits(), *_group_limits(), *_slurm_limits(), sys.maxsize
    )


def _shell_limits() -> Iterator[int]:
    """`ulimit -v` and `-d` count what is merely reserved, and JAX reserves much, so only the rest is of use."""
    if sys.platform == "win32":
        return
    import resource

    for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - getattr(psutil.Process().memory_info(), counted, 0), 0)


def _group_limits() -> Iterator[int]:
    """Those of the control group and of all above it, in either version of Linux's interface."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((_GROUPS / controllers / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Some clusters enforce a job's request without a control group. It is in MiB, and 0 means all."""
    cpus = os.environ.get("SLURM_CPUS_ON_NODE", "")
    for name, count in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cpus)):
        with contextlib.suppress(KeyError, ValueError):
            if size := int(os.environ[name]) * int(count):
                yield size << 20
