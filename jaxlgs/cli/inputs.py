"""Reading the arguments that the commands share: a lattice, a centre, a width and the outputs."""

import argparse
import os
from pathlib import Path

import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.errors import Refusal
from jaxlgs.files.loading import Loaded, load_lattice
from jaxlgs.files.reading import parse_centers, read_centers
from jaxlgs.files.writing import checked_destination
from jaxlgs.plots import SUFFIXES


def sigma_from(arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.s is not None:
        return checks.positive_array(arguments.s, "s") / SQRT_2PI
    return None if arguments.sigma is None else checks.positive_array(arguments.sigma, "sigma")


def seed_from(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.seed < 2**32:
        raise Refusal(f"--seed must be from 0 to {2**32 - 1}, not {arguments.seed}")
    return arguments.seed


def lattice_from(name: str, arguments: argparse.Namespace, reduce: bool | None) -> Loaded:
    """`reduce` is the command's default, which the flags override."""
    if arguments.block_size is not None and arguments.reduce is False:
        raise Refusal("--block-size reduces the basis, so it cannot go with --no-reduce")
    reduce = reduce if arguments.reduce is None else arguments.reduce
    return load_lattice(name, arguments.layout, arguments.decimal, reduce, arguments.block_size)


def destinations_from(
    arguments: argparse.Namespace, lattices: list[str], suffixes: tuple[str, ...] = (".npy", ".csv")
) -> tuple[Path | None, Path | None]:
    """Where the table and the plot go."""
    sources = [*lattices, *(arguments.center or ())]
    output = checked_destination(arguments.output, suffixes, sources)
    plot = checked_destination(getattr(arguments, "plot", None), SUFFIXES, sources)
    if plot is not None:
        checks.import_optional("matplotlib", "plot")
    return output, plot


def centers_from(
    arguments: argparse.Namespace, default: np.ndarray | None = None
) -> np.ndarray | None:
    if arguments.center is None:
        return default
    words = [word.strip() for word in arguments.center]
    if len(words) == 1 and os.path.exists(words[0]):
        return read_centers(words[0], decimal=arguments.decimal)
    try:
        return parse_centers(" ".join(words))
    except Refusal as error:
        raise error.within("--center is neither a file nor a list of numbers") from None
