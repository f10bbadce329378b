"""A progress bar that the compiled loop can drive."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
from tqdm.auto import tqdm

_REPORTS = 100


class _Bar:
    """Opens at the first report and closes at the last, so a jitted run can be called again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None

    def advance(self, moves: Any, total_moves: Any, num_tiles: Any) -> None:
        with self._lock:
            if self._bar is None:
                layout = "{l_bar}{bar}| {elapsed}<{remaining}"
                total = int(total_moves) * int(num_tiles)
                self._bar = tqdm(total=total, desc="chains", bar_format=layout)
            self._bar.update(int(moves))
            if self._bar.n >= self._bar.total:
                self._bar.close()
                self._bar = None


_BAR = _Bar()


def report_moves(done: jax.Array, total_moves: jax.Array, num_tiles: int) -> None:
    """Called at each move of a tile. About a hundred of the calls reach the host."""
    stride = jnp.maximum(total_moves // _REPORTS, 1)
    since_last = (done - 1) % stride + 1
    jax.lax.cond(
        (since_last == stride) | (done == total_moves),
        lambda: jax.debug.callback(_BAR.advance, since_last, total_moves, num_tiles),
        lambda: None,
    )
