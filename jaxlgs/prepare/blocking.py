"""How the levels are grouped, so that most of the n²/2 multiply-adds run as matrix products."""

from typing import NamedTuple

from jaxlgs.core.arrays import ceil_divide
from jaxlgs.core.devices import on_cpu

_BLOCK_LEVELS = 32
_PANEL_LEVELS = 128


class Blocking(NamedTuple):
    """Panels of blocks of levels. A block's size is even, as levels share random bits in pairs."""

    num_panels: int
    blocks_per_panel: int
    block_size: int

    @classmethod
    def of(cls, dimension: int, *, single_block: bool = False) -> "Blocking":
        panels = 1 if single_block else ceil_divide(dimension, _PANEL_LEVELS)
        blocks = 1 if single_block else ceil_divide(dimension, panels * _BLOCK_LEVELS)
        return cls(panels, blocks, 2 * ceil_divide(dimension, 2 * panels * blocks))

    @property
    def panel_size(self) -> int:
        return self.blocks_per_panel * self.block_size

    @property
    def size(self) -> int:
        return self.num_panels * self.panel_size

    def part_sizes(self) -> tuple[int, ...]:
        """The panel's size and a CPU's block's, without any that would make a single part."""
        sizes = {self.panel_size, self.block_size} if on_cpu() else {self.panel_size}
        return tuple(sorted(sizes - {self.size}, reverse=True))
