"""Compiled programs, kept between commands in the user's own cache folder."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxlgs.core.machine import read_or_empty

MOST_BYTES = 2**28


def _processor() -> str:
    """Machines that share a home folder must not run each other's instructions."""
    fields = r"(?im)^(?:model name|flags|features|isa|cpu|cpu part)\s*:.*"
    lines = sorted(set(re.findall(fields, read_or_empty(Path("/proc/cpuinfo")))))
    identity = sys.platform, platform.machine(), lines or platform.node()
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]


def _home() -> Path:
    named = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (named if named.is_absolute() else Path.home() / usual) / "jaxlgs"


def _private_folder() -> Path | None:
    """Programs are code, so none is taken from a folder that someone else could have written to."""
    try:
        home = _home()
        folder = home / _processor()
        for each in (home, folder):
            each.mkdir(0o700, parents=True, exist_ok=True)
            status = each.stat()
            if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):  # the second says that there is no home
        return None
    return folder


def prune(files: Iterator[Path], most_bytes: int) -> None:
    """Keeps the newest programs that fit."""
    with contextlib.suppress(OSError):  # read-only, or another command is doing the same
        for status, path in sorted(((f.stat(), f) for f in files), key=lambda f: -f[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink()


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Does nothing if the user has set JAX's own cache, or turned it off."""
    settings = jax.config.values
    is_ours = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    folder = _private_folder() if is_ours else None
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_or_mend(message: Warning | str, *details: object, **more: object) -> None:
        found = re.match(
            r"Error (reading|writing) persistent compilation cache entry for '(\w+)", str(message)
        )
        if found is None:
            show(message, *details, **more)  # type: ignore[arg-type]
        elif found[1] == "reading":  # JAX would never replace a damaged entry
            prune(folder.glob(f"{found[2]}-*"), -1)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            warnings.showwarning = show_or_mend
            yield
    finally:
        prune(folder.parent.glob("*/*-cache"), MOST_BYTES)
