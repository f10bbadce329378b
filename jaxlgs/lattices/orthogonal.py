"""Recognising an orthogonal sum: its parts are the connected components of the Gram matrix."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlgs.lattices.frame import Frame, Placement, whitened
from jaxlgs.lattices.lattice import concrete_lattice, host_data, transformed

# Cosines that join no two vectors: those left by a few printed digits, and by float64.
LOOSE, TIGHT = 1e-4, 1e-11
_GRAM_ROUNDING = 16 * np.finfo(float).eps
_COUPLING_ROUNDING = 1e-7  # of Gram–Schmidt in floats, on the most lopsided basis that gets it


class OrthogonalSum(NamedTuple):
    """Each of `parts` is spanned by the vectors of `frame` at its `indices`.

    `cross` holds the inner products between different parts. It is None if they are all too
    small for float64 to measure, and otherwise a caller must account for it.
    """

    frame: Frame
    indices: list[np.ndarray]
    parts: list[Frame]
    cross: np.ndarray | None

    def placements(self, whole: Placement) -> list[Placement]:
        """Each part's share of what is left of a centre, as a centre round the part's origin."""
        basis, levels = host_data(self.frame.lattice).basis, self.frame.levels
        coordinates = levels.inverse_coupling @ whole.offset
        is_shared = np.sum([basis[:, own].any(axis=1) for own in self.indices], axis=0) > 1
        placements = []
        for own, part in zip(self.indices, self.parts, strict=True):
            rows = basis[:, own].any(axis=1)
            residual = part.lattice.basis @ coordinates[own]
            if len(basis) == len(coordinates) and not is_shared[rows].any():
                residual = whole.residual[rows]  # the same, with no rounding to break a tie
            anchor = np.zeros(len(own), np.int64)
            placements.append(Placement(anchor, residual, part.along_levels(residual)))
        return placements

    def distortion(self) -> float:
        """The largest share by which `cross` changes a squared length."""
        if self.cross is None:
            return 0.0
        order = np.concatenate(self.indices)
        inverse = scipy.linalg.block_diag(
            *(part.levels.inverse_coupling / part.levels.norms for part in self.parts)
        )
        relative = inverse.T @ self.cross[np.ix_(order, order)] @ inverse
        return float(np.abs(np.linalg.eigvalsh(relative)).max())


def orthogonal_sum(frame: Frame, cosine: float = TIGHT) -> OrthogonalSum | None:
    """The parts of a concrete frame, on a reduced basis as far as reducing is quick."""
    if frame.transform is None:
        frame = _reduced_by_parts(frame, cosine)
    indices = _components(frame, cosine)
    if len(indices) == 1:
        return None
    parts = [_part(frame, own) for own in indices]
    return OrthogonalSum(frame, indices, parts, _cross_products(frame, indices))


def _triangle(frame: Frame) -> np.ndarray:
    return frame.levels.norms[:, None] * frame.levels.coupling


def _components(frame: Frame, cosine: float) -> list[np.ndarray]:
    """The Gram matrix has the components of its triangular root, which is at hand."""
    triangle = np.abs(_triangle(frame))
    is_joined = triangle > cosine * triangle.max(axis=0)
    count, labels = scipy.sparse.csgraph.connected_components(is_joined, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _part(frame: Frame, own: np.ndarray) -> Frame:
    """Without the coordinates that it leaves at zero, so that a q-ary part shows as one."""
    host, whitening = host_data(frame.lattice), frame.whitening
    rows = host.basis[:, own].any(axis=1)
    block, exact = np.ix_(rows, own), host.given_exactly
    basis = host.basis[block] if exact is None else exact.with_numerators(exact.numerators[block])
    if whitening is not None:
        whitening = whitening[np.ix_(whitening[:, rows].any(axis=1), rows)]
    return Frame.of(concrete_lattice(basis, is_derived=True), whitening)


def _reduced_by_parts(frame: Frame, cosine: float) -> Frame:
    """Parts can be small enough to reduce where the whole is not."""
    indices = _components(frame, cosine)
    if len(indices) == 1:
        return frame.reduced()
    changes = [
        (own, change)
        for own in indices
        if len(own) > 1 and (change := _part(frame, own).reduced().transform) is not None
    ]
    if not changes:
        return frame
    kind = np.result_type(*{change.dtype for _, change in changes})
    transform = np.eye(frame.lattice.dimension, dtype=int).astype(kind)
    for own, change in changes:
        transform[np.ix_(own, own)] = change
    lattice = transformed(frame.lattice, transform)
    return Frame.of(lattice, frame.whitening)._replace(transform=transform)


def _cross_products(frame: Frame, indices: list[np.ndarray]) -> np.ndarray | None:
    is_across = np.ones((frame.lattice.dimension,) * 2, bool)
    for own in indices:
        is_across[np.ix_(own, own)] = False
    basis = host_data(whitened(frame.lattice, frame.whitening)).basis
    is_noise = np.abs(basis.T @ basis) <= _GRAM_ROUNDING * (np.abs(basis.T) @ np.abs(basis))
    # A product can hide a long vector's pull on a short one, which Gram–Schmidt still sees.
    is_noise &= np.abs(frame.levels.coupling) <= _COUPLING_ROUNDING
    if is_noise[is_across].all():
        return None
    triangle = _triangle(frame)
    return np.where(is_across, triangle.T @ triangle, 0)
