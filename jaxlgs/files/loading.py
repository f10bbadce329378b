"""A lattice by name or from a file, on the basis to work with, and the way back from it."""

import os
from typing import NamedTuple

import numpy as np

from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.files.reading import Layout, read_basis
from jaxlgs.lattices import admission
from jaxlgs.lattices.exact import exact_array, integer_product, narrowest_integers
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, concrete_lattice, host_data
from jaxlgs.lattices.named import KNOWN_NAMES, named_lattice, parse_name
from jaxlgs.lattices.reduction import reduce_basis


class Loaded(NamedTuple):
    """A lattice on the basis to work with, which is the given one times `transform`."""

    label: str
    lattice: Lattice
    transform: np.ndarray | None = None
    given: np.ndarray | None = None  # a file's entries
    target: np.ndarray | None = None  # the vector that follows them

    def describe(self) -> str:
        m, n = self.lattice.basis.shape
        span = f" in {m} coordinates" if m != n else ""
        reduced = "" if self.transform is None else ", reduced"
        return f"{self.label}, dimension {n}{span}{reduced}"

    def rows(self, anchor: np.ndarray, steps: np.ndarray, as_coefficients: bool) -> np.ndarray:
        """The coefficients in the given basis, or the points, of `anchor + steps`."""
        if as_coefficients:
            x = anchor + steps.astype(object)
            given = x if self.transform is None else integer_product(x, self.transform.T)
            return narrowest_integers(given)
        host = host_data(self.lattice)
        is_integral = host.exact.denominator == 1 and host.exact.scale == 1
        largest = (int(np.abs(anchor).max()) + int(np.abs(steps).max())) * len(host.basis.T)
        if largest < 2**53 / max(np.abs(host.basis).max(), 1):
            points = (anchor.astype(float) + steps) @ host.basis.T
            return points.astype(np.int64) if is_integral else points + 0.0
        exact = host.exact.times((anchor + steps.astype(object)).T)
        return narrowest_integers(exact.numerators.T) if is_integral else exact.to_float().T


def load_lattice(
    name: str,
    layout: Layout | None = None,
    decimal: str | None = None,
    reduce: bool | None = None,
    block_size: int | None = None,
) -> Loaded:
    """With `reduce=None`, a file's basis is reduced where that is quick or unavoidable."""
    reduce = block_size is not None or reduce
    if parse_name(name) is not None and not os.path.isfile(name):
        loaded, reduce = Loaded(name, named_lattice(name)), bool(reduce)
    elif os.path.exists(name):
        entries, is_gram, target = read_basis(name, layout, decimal)
        loaded = _admitted(name, entries, is_gram, reduce is not False)._replace(target=target)
    else:
        raise Refusal(f"unknown lattice {name!r}: no such file, and the names are {KNOWN_NAMES}")
    if reduce is False or (loaded.transform is not None and block_size is None):
        return loaded
    transform: np.ndarray | None
    if reduce:
        lattice, transform = reduce_basis(loaded.lattice, block_size)
    else:
        lattice, _, _, transform = Frame.of(loaded.lattice).reduced()
    if transform is not None and loaded.transform is not None:
        transform = integer_product(loaded.transform, transform)
    return loaded._replace(lattice=lattice, transform=transform)


def _admitted(path: str, entries: np.ndarray, is_gram: bool, may_reduce: bool) -> Loaded:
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


def move_near_origin(
    lattice: Lattice, center: Center, anchor: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A lattice point near each centre and the exact rest, so that no centre is too far."""
    anchor = Frame.of(lattice).place(center).anchor if anchor is None else anchor
    rest = center.less_points(lattice, anchor)
    return anchor.astype(object), exact_array(rest, "the centre")
