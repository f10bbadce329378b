"""Progress bars that compiled loops can drive."""

import threading
import warnings
from typing import Any

import jax
import jax.numpy as jnp

_REPORTS = 100


class Bar:
    """Opens at the first report and closes at the last, so a jitted run can be called again."""

    def __init__(self, title: str, quiet_seconds: float = 0) -> None:
        self._options = {"desc": title, "delay": quiet_seconds}
        self._lock = threading.Lock()
        self._bar: Any = None

    def report(self, done: jax.Array, total: jax.Array | int, num_tiles: int = 1) -> None:
        """Called at each step of a tile. About a hundred of the calls reach the host."""
        stride = jnp.maximum(total // _REPORTS, 1)
        since_last = (done - 1) % stride + 1
        jax.lax.cond(
            (since_last == stride) | (done == total),
            lambda: jax.debug.callback(self._advance, since_last, total, num_tiles),
            lambda: None,
        )

    def _advance(self, steps: Any, total: Any, num_tiles: Any) -> None:
        with self._lock:
            if self._bar is None:
                with warnings.catch_warnings(action="ignore"):  # of a notebook without widgets
                    from tqdm.auto import tqdm
                layout = "{l_bar}{bar}| {elapsed}<{remaining}"
                self._bar = tqdm(
                    total=int(total) * int(num_tiles), bar_format=layout, **self._options
                )
            self._bar.update(int(steps))
            if self._bar.n >= self._bar.total:
                self._bar.close()
                self._bar = None
