"""Basis reduction."""

import numpy as np

from jaxlgs.core import checks
from jaxlgs.lattices.lattice import Lattice, host_data, require_lattice, transformed
from jaxlgs.lattices.unimodular import bkz_transform, lll_transform


def reduce_basis(lattice: Lattice, block_size: int | None = None) -> tuple[Lattice, np.ndarray]:
    """The same lattice on a reduced basis, and U with `reduced.basis == lattice.basis @ U`.

    The default is exact LLL. A `block_size` selects BKZ, which needs the `bkz` extra.
    U is int64, or holds Python integers if it must. A reduction that takes more than a few seconds
    shows its progress on stderr, and Ctrl-C stops it.

    >>> reduced, transform = lgs.reduce_basis(lgs.Lattice.from_rows([[1, 0], [1000, 1]]))
    >>> reduced.basis.tolist(), transform.tolist()
    ([[1.0, 0.0], [0.0, 1.0]], [[1, -1000], [0, 1]])
    """
    require_lattice(lattice)
    host = host_data(lattice)
    plan = ("reduction", block_size)
    if plan not in host.plans:
        if block_size is None or lattice.dimension == 1:
            transform = lll_transform(host.exact.numerators)
        else:
            block_size = checks.count(block_size, "block_size", minimum=2)
            transform = bkz_transform(host.exact.numerators, block_size)
        host.plans[plan] = transformed(lattice, transform), transform
    reduced, transform = host.plans[plan]
    return reduced, transform.copy()
