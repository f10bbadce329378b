"""Refusing work that memory cannot hold: beforehand if that shows, or else when it runs out."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxlgs.core.arrays import integer_dtype
from jaxlgs.core.devices import default_device
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.machine import group_settings

_EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|unable to allocate", re.IGNORECASE)


@functools.cache
def host_limit(root: Path = Path("/")) -> int | None:
    """The least of the machine's memory and the limits of a container or a batch job, in bytes."""
    texts = group_settings(root, "memory", ["memory.max"], ["memory.limit_in_bytes"])
    limits = [int(text) for text in texts if text.isdecimal()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=None)


def _limit() -> int | None:
    device = default_device()
    statistics = device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.local_device_count(device.platform)
    return host_limit()


def require_memory(num_values: int, what: str, remedy: str) -> None:
    """Refuses a result of `num_values` numbers that cannot fit, with a working copy, in memory."""
    needed, limit = 2 * num_values * integer_dtype().itemsize, _limit()
    if limit is not None and needed > limit:
        sizes = f"{needed / 1e9:.3g} GB of memory, and there is {limit / 1e9:.3g} GB"
        raise BudgetError(f"{what} need about {sizes}", remedy)


@contextlib.contextmanager
def refusing_exhaustion() -> Iterator[None]:
    """Turns XLA's report that a device is out of memory into a `BudgetError`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:  # from XLA, JAX, NumPy
        lines = [line for line in str(error).splitlines() if _EXHAUSTED.search(line)]
        if isinstance(error, BudgetError) or not lines:
            raise
        raise BudgetError(
            f"the device ran out of memory ({lines[0].strip(' .')})",
            "ask for fewer draws or chains at once",
            "free the memory that other arrays and programs hold",
        ) from error
