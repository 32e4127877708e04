"""Compiled programs in the user's cache folder, kept without changing any setting of JAX.

Whatever goes wrong here costs only time: a damaged entry, a folder that cannot be written, or another processor or
version of JAX. Several processes may share the folder, since an entry is written whole and has a checksum. When the
folder is full, the entry that was used least recently goes first. Every call is still traced, so the cache saves only
the compilation.
"""

import contextlib
import functools
import hashlib
import logging
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable

from jaxshade.files import atomic_write
from jaxshade.machine import cores

SWITCH = "JAXSHADE_CACHE"
_MOST_BYTES = 256 << 20
_HASH_BYTES = hashlib.sha256().digest_size

logger = logging.getLogger("jaxshade.cache")


def folder() -> Path:
    # Release 0.2.0 used "programs", whose entries can belong to another problem.
    return platformdirs.user_cache_path("jaxshade") / "executables"


class Entry:
    """The place on disk of one lowered program: a checksum, and then its machine code.

    It is named by the program's whole text, and the versions and hardware, and so by all that decides what
    it computes. That holds only if the text has a parameter for each input, in order, and for nothing else: lower with
    `keep_unused=True`. Where JAX passes constants beside the text, or the program calls Python, nothing is kept.
    """

    def __init__(self, lowered: jax.stages.Lowered, text: str, devices: list[jax.Device]) -> None:
        self._lowered, self._devices, self._path = lowered, devices, None
        signature = re.search(r"func\.func public @main\(.*", text)
        parameters = len(re.findall(r"%arg\d+:", signature[0])) if signature else None
        is_whole = parameters == len(jax.tree.leaves(lowered.args_info)) and "callback" not in text
        if is_whole and _is_on() and (home := _private_folder()):
            named = f"{_context(devices)} {text}"
            self._path = home / hashlib.sha256(named.encode()).hexdigest()

    def load(self) -> jax.stages.Compiled | None:
        if self._path is None or not self._path.is_file():
            return None
        with _costing_only_time():
            entry = self._path.read_bytes()
            if entry[:_HASH_BYTES] != _checksum(self._path.name, code := entry[_HASH_BYTES:]):
                raise ValueError(f"{self._path} is damaged.")
            with contextlib.suppress(OSError):
                self._path.touch()
            return serialize_executable.deserialize_and_load(
                code,
                self._lowered.in_tree,
                self._lowered.out_tree,
                backend=self._devices[0].platform,
                execution_devices=self._devices,
            )
        return None

    def keep(self, program: jax.stages.Compiled) -> None:
        if self._path is None:
            return
        with _costing_only_time():
            code = serialize_executable.serialize(program)[0]
            with atomic_write(self._path) as file:
                file.write(_checksum(self._path.name, code) + code)
            _trim(self._path.parent)


def _is_on() -> bool:
    """Where the user has turned on JAX's own cache, programs are left to that: what it loads cannot be saved again."""
    settings = jax.config.values
    jax_keeps_them = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    is_off = os.environ.get(SWITCH, "").strip().lower() in ("0", "false", "off", "no")
    return not (is_off or jax_keeps_them)


def _private_folder() -> Path | None:
    """An entry is machine code, so it is read only from a folder that nobody else can write to."""
    with _costing_only_time():
        path = folder()
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            raise PermissionError(f"{path} is not private to this user.")
        return path
    return None


def _context(devices: list[jax.Device]) -> tuple[Any, ...]:
    return (
        [jax.__version__, jaxlib.__version__, platform.python_version()],
        [(device.id, device.device_kind, device.client.platform_version) for device in devices],
        [_processor(), cores(), os.environ.get("XLA_FLAGS")],
        sorted((name, repr(value)) for name, value in jax.config.values.items()),
    )


@functools.cache
def _processor() -> list[str]:
    """Its model and instruction sets. Where those cannot be read, no other machine shares the entries."""
    with contextlib.suppress(OSError):
        about = Path("/proc/cpuinfo").read_text()
        if lines := re.findall(r"^(?:model|flags|Features|CPU part)\b.*", about, re.MULTILINE):
            return sorted(set(lines))
    return [platform.machine(), platform.node()]


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _trim(path: Path) -> None:
    """Remove what has been used least recently. Another process may be doing the same."""
    files = []
    for file in path.iterdir():
        with contextlib.suppress(OSError):
            files.append((file.stat(), file))
    total = 0
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


@contextlib.contextmanager
def _costing_only_time() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger.debug("Going on without the cache: %r", error)
