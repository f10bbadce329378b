"""Where a call runs, and cutting its work into tiles that suit those devices."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlgs.core.arrays import ceil_divide, rounded_up
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import is_outermost, is_traced

Devices: TypeAlias = Mesh | Sequence[Any] | None

_AXIS = "lanes"
_CPU_LANES = (1024, 4096)
_CPU_TILE_VALUES = 2**18
_ACCELERATOR_TILE_VALUES = 2**27
_BUSY_LANES = 2**17
_SHARES = 8  # of the work, for the cores, while each is large enough to run at full speed


# Part of the key of every jit cache, as the default device is, so no trace outlives its answer.
assume_platform = jax.make_user_context(None)


def on_cpu() -> bool:
    """Whether the call being made or traced runs on a CPU. Every schedule is chosen by this."""
    return _platform() == "cpu"


def _platform() -> str:
    return assume_platform.value or _platform_of(default_device())


def _platform_of(device: Any) -> str:
    return device.platform


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def placed_by(devices: Devices, *inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """Within this, `on_cpu` answers for `devices`, or else for where `inputs` are committed."""
    device = committed_device(inputs) if devices is None else _listed(devices)[0]
    if device is None and (assume_platform.value or not is_outermost()):
        return contextlib.nullcontext()
    return assume_platform(_platform_of(device or default_device()))


def per_platform(function: Callable[[], Any]) -> Any:
    """Traces `function` for each kind of device, if only the caller's lowering will tell which."""

    def assuming(platform: str) -> Any:
        with assume_platform(platform):
            return function()

    if assume_platform.value:
        return function()
    return jax.lax.platform_dependent(cpu=lambda: assuming("cpu"), default=lambda: assuming("gpu"))


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed


def committed_device(inputs: Any) -> Any:
    leaves = filter(_is_committed, jax.tree.leaves(inputs))
    return next((device for leaf in leaves for device in leaf.sharding.device_set), None)


def tile_lanes(dimension: int) -> int:
    """How many lanes to run at once: what fits a CPU's cache, or a large share of a GPU."""
    if on_cpu():
        return int(np.clip(_CPU_TILE_VALUES // dimension, *_CPU_LANES))
    return max(_ACCELERATOR_TILE_VALUES // dimension, 1024)


def busy_lanes(dimension: int) -> int:
    """Enough lanes to keep one device busy, for work that would waste any more."""
    return min(tile_lanes(dimension), _BUSY_LANES)


def resolve_mesh(devices: Devices, *inputs: Any, worthwhile: bool = True) -> Mesh | None:
    """A one-axis mesh, or None to stay where JAX puts the work.

    Unless told otherwise, a call outside any trace uses every local device of its inputs' kind.
    A traced call leaves placement to its caller, and so does one under `jax.default_device`.
    """
    if devices is None:
        is_free = not is_traced(inputs) and jax.config.jax_default_device is None  # type: ignore[attr-defined]
        if not (is_free and worthwhile):
            return None
        platform = (committed_device(inputs) or default_device()).platform
        if jax.local_device_count(platform) == 1:
            return None
        devices = jax.local_devices(backend=platform)
    return Mesh(_listed(devices), (_AXIS,))


def _listed(devices: Devices) -> np.ndarray:
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not flat.size or not all(isinstance(device, jax.Device) for device in flat):
        raise Refusal("devices must be a jax.sharding.Mesh or a list such as jax.devices()")
    if len(set(flat)) < flat.size:
        raise Refusal("devices names a device twice", "list each once")
    return flat


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Brings inputs that an earlier call left on other devices to where this one runs."""

    def move(leaf: Any) -> Any:
        if (
            mesh is None
            or not _is_committed(leaf)
            or tuple(_devices_of(leaf)) == tuple(mesh.devices)
        ):
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(move, tree)


def _devices_of(array: jax.Array) -> Any:
    sharding = array.sharding
    return (
        np.ravel(sharding.mesh.devices) if isinstance(sharding, NamedSharding) else array.devices()
    )


class Tiling(NamedTuple):
    """`num_items` items as `num_tiles` tiles of `size`, the same number on each device."""

    num_items: int
    num_tiles: int
    size: int
    mesh: Mesh | None

    @classmethod
    def of(cls, count: int, largest: int, mesh: Mesh | None = None) -> "Tiling":
        num_devices = 1 if mesh is None else mesh.size
        num_tiles = num_devices * ceil_divide(count, largest * num_devices)
        return cls(count, num_tiles, ceil_divide(count, num_tiles), mesh)

    @classmethod
    def for_cores(cls, count: int, dimension: int, lanes_each: int, mesh: Mesh | None) -> "Tiling":
        """On one CPU device, in enough tiles to share. Their size ignores the number of cores."""
        lanes = tile_lanes(dimension)
        if mesh is not None or not on_cpu():
            return cls.of(count, max(lanes // lanes_each, 1), mesh)
        lanes = int(np.clip(count * lanes_each // _SHARES, min(lanes // 2, _CPU_LANES[0]), lanes))
        return cls.fixed(count, rounded_up(cls.of(count, max(lanes // lanes_each, 1)).size))

    @classmethod
    def fixed(cls, count: int, size: int, mesh: Mesh | None = None) -> "Tiling":
        """The same tiles on any devices, for work in which a tile's items affect each other."""
        num_devices = 1 if mesh is None else mesh.size
        return cls(count, num_devices * ceil_divide(count, size * num_devices), size, mesh)

    def map(self, function: Callable[..., Any], shared: Any, items: Any = None) -> Any:
        """Calls `function(shared, numbers, items)` on each tile and joins the results.

        `numbers` are the tile's item numbers. `items` and the result have the item axis first,
        except for the result's scalars, which are summed.
        The last tiles are padded with copies of the last item, whose results are dropped.
        """
        padded = self.num_tiles * self.size

        def split(leaf: jax.Array) -> jax.Array:
            padding = [(0, padded - self.num_items)] + [(0, 0)] * (leaf.ndim - 1)
            leaf = jnp.pad(leaf, padding, mode="edge") if padded > self.num_items else leaf
            return leaf.reshape(self.num_tiles, self.size, *leaf.shape[1:])

        def on_one_device(shared: Any, tiles: Any) -> Any:
            if len(tiles[0]) == 1:
                result = function(shared, *jax.tree.map(lambda leaf: leaf[0], tiles))
                return jax.tree.map(lambda leaf: leaf[None], result)
            return jax.lax.map(lambda tile: function(shared, *tile), tiles)

        numbers = jnp.arange(padded, dtype=jnp.int32).reshape(self.num_tiles, self.size)
        run = on_one_device
        if self.mesh is not None:
            run = jax.shard_map(
                on_one_device,
                mesh=self.mesh,
                in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
                out_specs=PartitionSpec(_AXIS),
                check_vma=False,
            )
        result = run(shared, (numbers, jax.tree.map(split, items)))
        return jax.tree.map(
            lambda leaf: (
                leaf.reshape(padded, *leaf.shape[2:])[: self.num_items]
                if leaf.ndim > 1
                else leaf.sum()
            ),
            result,
        )
