"""Tiles on every core of the one CPU device: a compiled call releases the interpreter."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlgs.core.arrays import is_float32
from jaxlgs.core.devices import Tiling, committed_device
from jaxlgs.core.machine import num_threads

_ALIGNMENT = 64  # with which JAX takes over a NumPy array without copying it


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def map_on_cores(tiling: Tiling, jitted: Any, shared: Any, items: Any, static: Any) -> Any:
    """`Tiling.map` of `jitted(shared, numbers, items, static)`, which compiles for one tile."""
    count, size, device = tiling.num_items, tiling.size, committed_device((shared, items))
    items, is_double = jax.tree.map(np.asarray, items), not is_float32()

    def inputs(index: int) -> tuple[Any, ...]:
        numbers = np.arange(index * size, (index + 1) * size).astype(np.int32)
        own = slice(index * size, (index + 1) * size)
        rows = own if own.stop <= count else np.minimum(np.arange(own.start, own.stop), count - 1)
        return shared, numbers, jax.tree.map(lambda leaf: leaf[rows], items)

    if count == size:
        return jax.block_until_ready(jitted(*inputs(0), static))
    # JAX's settings belong to a thread, so this one compiles and the others only run.
    executable = jitted.lower(*inputs(0), static).compile()
    shapes, structure = jax.tree.flatten(executable.out_info)
    joined = [
        _aligned_empty((count if each.shape else tiling.num_tiles, *each.shape[1:]), each.dtype)
        for each in shapes
    ]

    def run(index: int) -> None:
        with jax.enable_x64(is_double):
            leaves = jax.tree.leaves(jax.block_until_ready(executable(*inputs(index))))
        for whole, part in zip(joined, map(np.asarray, leaves), strict=True):
            if part.ndim:
                whole[index * size : (index + 1) * size] = part[: count - index * size]
            else:
                whole[index] = part

    pool = ThreadPoolExecutor(num_threads())
    try:
        list(pool.map(run, range(tiling.num_tiles)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait for a tile
    leaves = [
        whole if each.shape else whole.sum(dtype=whole.dtype)
        for whole, each in zip(joined, shapes, strict=True)
    ]
    return jax.device_put(jax.tree.unflatten(structure, leaves), device, may_alias=True)
