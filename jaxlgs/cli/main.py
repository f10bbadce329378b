"""The entry point: parsing, devices, and turning errors into one line."""

import argparse
import contextlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxlgs import __version__
from jaxlgs.cli import decode, delta, sample
from jaxlgs.core.errors import Refusal
from jaxlgs.core.memory import refusing_exhaustion


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlgs: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxlgs", description="Lattice Gaussian sampling at any width.")
    parser.add_argument("--version", action="version", version=f"jaxlgs {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in (("sample", sample), ("delta", delta), ("decode", decode)):
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _shield_negatives(words: Sequence[str]) -> list[str]:
    """argparse takes "-0.5,1" for an option, but not once it starts with a space."""
    return [f" {word}" if re.match(r"-(\.?[0-9]|inf)", word) else word for word in words]


def _use_every_core() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.jax_num_cpu_devices > 0 or "device_count" in flags:  # type: ignore[attr-defined]
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):  # JAX has already started in this process
        jax.config.update("jax_num_cpu_devices", cores or 1)


def _fail(message: str, status: int) -> int:
    print("jaxlgs: error:", " ".join(message.split()), file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # σ and δ, on a console that lacks them
    arguments = _parser().parse_args(_shield_negatives(sys.argv[1:] if argv is None else argv))
    _use_every_core()
    sys.set_int_max_str_digits(0)  # points are printed exactly
    try:
        is_double = arguments.float64 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with jax.enable_x64(is_double), refusing_exhaustion():
            arguments.run(arguments)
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
