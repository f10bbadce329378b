"""The arguments that the commands share: a lattice, a centre and a width."""

import argparse
import os
from typing import NamedTuple

import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.files.reading import LAYOUTS, as_centers, parse_text, read_basis, read_centers
from jaxlgs.lattices import admission
from jaxlgs.lattices.exact import exact_array, integer_product
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, concrete_lattice
from jaxlgs.lattices.named import KNOWN_NAMES, named_lattice, parse_name
from jaxlgs.lattices.reduction import reduce_basis, reduce_if_quick

LATTICE_HELP = f"a file, or a name: {KNOWN_NAMES}"


def add_lattice_options(parser: argparse.ArgumentParser, reduce_default: str) -> None:
    group = parser.add_argument_group("reading the lattice")
    group.add_argument("--layout", choices=LAYOUTS, help="what the file holds (default: rows)")
    group.add_argument(
        "--decimal", choices=".,", metavar="MARK", help="'.' or ',', for an ambiguous table"
    )
    group.add_argument(
        "--reduce",
        action=argparse.BooleanOptionalAction,
        help=f"reduce the basis with LLL first (default: {reduce_default})",
    )
    group.add_argument("--block-size", type=int, help="reduce with BKZ (needs the bkz extra)")


def add_center_option(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--center", "--centre", nargs="+", metavar="C", help=f"{meaning}: numbers, or a file"
    )


def add_width_options(parser: argparse.ArgumentParser, nargs: str | None) -> None:
    group = parser.add_mutually_exclusive_group(required=nargs is None)
    group.add_argument("--sigma", type=float, nargs=nargs, help="the width σ")
    group.add_argument("--s", type=float, nargs=nargs, help="the width as s = σ√(2π)")


def sigma_from(arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.s is not None:
        return checks.positive_array(arguments.s, "s") / SQRT_2PI
    return None if arguments.sigma is None else checks.positive_array(arguments.sigma, "sigma")


def seed_from(arguments: argparse.Namespace) -> int:
    if not 0 <= arguments.seed < 2**32:
        raise Refusal(f"--seed must be from 0 to {2**32 - 1}, not {arguments.seed}")
    return arguments.seed


class Loaded(NamedTuple):
    """A lattice on the basis to work with, which is the given one times `transform`."""

    label: str
    lattice: Lattice
    transform: np.ndarray | None
    given: np.ndarray | None  # a file's entries

    def given_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return coefficients
        return integer_product(coefficients, self.transform.T)

    def describe(self) -> str:
        m, n = self.lattice.basis.shape
        span = f" in {m} coordinates" if m != n else ""
        return f"{self.label}, dimension {n}{span}" + (
            "" if self.transform is None else ", reduced"
        )


def load_lattice(name: str, arguments: argparse.Namespace, reduce: bool | None) -> Loaded:
    """With `reduce=None`, a file's basis is reduced where that is quick or unavoidable."""
    if parse_name(name) is not None and not os.path.isfile(name):
        loaded, reduce = Loaded(name, named_lattice(name), None, None), bool(reduce)
    elif os.path.exists(name):
        loaded = _load_file(name, arguments, may_reduce=reduce is not False)
    else:
        raise Refusal(f"unknown lattice {name!r}: no such file, and the names are {KNOWN_NAMES}")
    if reduce is False or (loaded.transform is not None and arguments.block_size is None):
        return loaded
    lattice, transform = (
        reduce_basis(loaded.lattice, arguments.block_size)
        if reduce
        else reduce_if_quick(loaded.lattice)
    )
    if transform is not None and loaded.transform is not None:
        transform = integer_product(loaded.transform, transform)
    return loaded._replace(lattice=lattice, transform=transform)


def wants_reduction(arguments: argparse.Namespace, default: bool | None) -> bool | None:
    if arguments.block_size is not None and arguments.reduce is False:
        raise Refusal("--block-size reduces the basis, so it cannot go with --no-reduce")
    if arguments.block_size is not None:
        return True
    return default if arguments.reduce is None else arguments.reduce


def _load_file(path: str, arguments: argparse.Namespace, may_reduce: bool) -> Loaded:
    entries, is_gram = read_basis(path, arguments.layout, arguments.decimal)
    label = os.path.basename(path)
    try:
        lattice = (Lattice.from_gram if is_gram else Lattice.from_columns)(entries)
        return Loaded(label, lattice, None, entries)
    except Refusal as error:
        if not (may_reduce and REDUCE in error.remedies):
            raise
    basis, transform = (
        admission.basis_of_gram(entries, True) if is_gram else admission.reduced_columns(entries)
    )
    return Loaded(label, concrete_lattice(basis), transform, entries)


def centers_from(arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.center is None:
        return None
    words = [word.strip() for word in arguments.center]
    if len(words) == 1 and os.path.exists(words[0]):
        return read_centers(words[0], decimal=arguments.decimal)
    try:
        return as_centers(parse_text(" ".join(words)).entries)
    except ValueError as error:
        raise Refusal(f"--center is neither a file nor a list of numbers: {error}") from None


def move_near_origin(
    lattice: Lattice, center: Center, anchor: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A lattice point near each centre and the exact rest, so that no centre is too far."""
    anchor = Frame.of(lattice).place(center).anchor if anchor is None else anchor
    rest = center.less_points(lattice, anchor)
    return anchor.astype(object), exact_array(rest, "the centre")
