"""How a long compiled loop keeps in touch with the host: progress bars, and Ctrl-C."""

import contextlib
import itertools
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

_REPORTS = 100
_tickets = itertools.count()
_abandoned: set[int] = set()


@contextlib.contextmanager
def stoppable() -> Iterator[np.int32]:
    """A ticket for a loop that would otherwise run on after its caller is interrupted."""
    ticket = next(_tickets)
    try:
        yield np.int32(ticket)
    except BaseException:
        _abandoned.add(ticket)
        raise


def is_abandoned(ticket: jax.Array, step: jax.Array, stride: int) -> jax.Array:
    """Asks the host, at every `stride` steps."""

    def ask() -> jax.Array:
        return jax.experimental.io_callback(_look_up, jax.ShapeDtypeStruct((), bool), ticket)

    return jax.lax.cond(step % stride == 0, ask, lambda: jnp.array(False))


def _look_up(ticket: Any) -> np.bool_:
    return np.bool_(int(ticket) in _abandoned)


def _bar_class() -> Any:
    """A widget in a notebook. A small run reports from the main thread, where Ctrl-C lands."""
    from jaxlgs.core.status import Status

    with warnings.catch_warnings(action="ignore"):  # of a notebook without widgets
        from tqdm.auto import tqdm
    return type("AutoStatus", (Status, tqdm), {})


class Bar:
    """Opens at the first report and closes at the last, so a jitted run can be called again."""

    def __init__(self, title: str, quiet_seconds: float = 0) -> None:
        self._options = {"desc": title, "delay": quiet_seconds}
        self._lock = threading.Lock()
        self._bar: Any = None

    def add(self, amount: Any, total: Any) -> None:
        jax.debug.callback(self._advance, amount, total)

    def report(self, done: jax.Array, steps: Any, share: Any, total_share: Any) -> None:
        """Called at each step of a tile. About a hundred of the calls reach the host."""
        stride = jnp.maximum(steps // _REPORTS, 1)
        since_last = (done - 1) % stride + 1
        jax.lax.cond(
            (since_last == stride) | (done == steps),
            lambda: jax.debug.callback(self._advance, since_last, steps, share, total_share),
            lambda: None,
        )

    def _advance(self, amount: Any, total: Any, share: Any = 1, total_share: Any = 1) -> None:
        amount, total = int(amount) * int(share), int(total) * int(total_share)
        with self._lock:
            if not amount:
                return
            if self._bar is None:
                layout = "{l_bar}{bar}| {elapsed}<{remaining}"
                self._bar = _bar_class()(total=total, bar_format=layout, **self._options)
            self._bar.update(amount)
            if self._bar.n >= self._bar.total:
                self._bar.close()
                self._bar = None
