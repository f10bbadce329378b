"""A long reduction in a process of its own.

FLINT holds the interpreter until it is done, so only there can Ctrl-C stop it, or a clock tick.
"""

import contextlib
import contextvars
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from jaxlgs.core.errors import REDUCE, BudgetError, Refusal
from jaxlgs.core.status import Status
from jaxlgs.lattices import reducers
from jaxlgs.lattices.reducers import Rows

_QUIET_SECONDS = 3.0
_TICK_SECONDS = 0.5
_patience = contextvars.ContextVar("patience", default=math.inf)


@contextlib.contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """For a reduction that the user did not ask for."""
    token = _patience.set(seconds)
    try:
        yield
    finally:
        _patience.reset(token)


def _converse(child: Any, request: Any, status: Status) -> Rows | None:
    """The child's result, after its reports. None if it ends without one."""
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        with child.stdin:
            pickle.dump(request, child.stdin)
        while isinstance(message := pickle.load(child.stdout), str):
            status.set_postfix_str(message, refresh=False)
        return message
    return None


def in_background(reducer: Callable[..., Rows], rows: Rows, **options: Any) -> Rows:
    """Calls one of `reducers`, and shows on stderr how it goes once it proves slow."""
    title = f"{reducer.__name__.upper()} in dimension {len(rows)}"
    command = [sys.executable, "-P", reducers.__file__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    deadline = time.monotonic() + _patience.get()
    layout, pipe = "{desc}: {elapsed}{postfix}", subprocess.PIPE
    with (
        tempfile.TemporaryFile() as log,
        Status(desc=title, bar_format=layout, delay=_QUIET_SECONDS, leave=False) as status,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, env=environment) as child,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            reply = pool.submit(_converse, child, (reducer.__name__, rows, options), status)
            while not wait([reply], _TICK_SECONDS).done:
                status.update()
                if time.monotonic() > deadline:
                    raise BudgetError(f"{title} takes more than {_patience.get():g} s", REDUCE)
            if (transform := reply.result()) is not None:
                return transform
            cause = f"its process ended with status {child.wait()}"
        finally:
            child.kill()
        log.seek(0)
        cause = [cause, *log.read().decode(errors="replace").strip().splitlines()][-1]
    raise Refusal(f"{title} failed ({cause})", "reduce the basis with another program first")
