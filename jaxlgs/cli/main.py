"""The entry point: parsing, and turning errors into one line."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence

from jaxlgs.cli.arguments import parser
from jaxlgs.core.errors import Refusal

_OBJECTS_A_COLLECTION = 500_000


def _shield_negatives(words: Sequence[str]) -> list[str]:
    """argparse takes "-0.5,1" for an option, but not once it starts with a space."""
    return [f" {word}" if re.match(r"-(\.?[0-9]|inf)", word) else word for word in words]


def _run(arguments: argparse.Namespace, owns_process: bool) -> None:
    if owns_process:  # importing and tracing make many objects and little garbage
        gc.set_threshold(_OBJECTS_A_COLLECTION)
    import jax

    from jaxlgs.cli.cache import keeping_programs
    from jaxlgs.core.memory import refusing_exhaustion

    is_double = arguments.float64 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
    cache = keeping_programs() if owns_process else contextlib.nullcontext()
    with jax.enable_x64(is_double), refusing_exhaustion(), cache:
        importlib.import_module(f"jaxlgs.cli.{arguments.command}").run(arguments)
    if owns_process:
        gc.freeze()  # or the interpreter walks them all again as it ends


def _fail(message: str, status: int) -> int:
    print("jaxlgs: error:", " ".join(message.split()), file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # σ and δ, on a console that lacks them
    arguments = parser().parse_args(_shield_negatives(sys.argv[1:] if argv is None else argv))
    sys.set_int_max_str_digits(0)  # points are printed exactly
    try:
        _run(arguments, owns_process=argv is None)
    except Refusal as error:
        return _fail(error.worded(as_flags=True), 2)
    except (ValueError, ImportError) as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2)
    except MemoryError:
        return _fail("out of memory; ask for less", 2)
    except KeyboardInterrupt as interrupt:
        return _fail(str(interrupt) or "interrupted", 128 + signal.SIGINT)
    return 0
