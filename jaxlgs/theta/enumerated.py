"""A theta series whose terms were enumerated, and its value at a moved basis or centre."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import (
    AnyArray,
    as_real,
    fresh_views,
    matmul,
    namespace,
    nan_unless,
    without_rounding,
)
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.core.tracing import in_units, is_traced
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data, subtract_points
from jaxlgs.theta import certificate
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.terms import (
    ABSENT,
    Chunks,
    Mass,
    Pieces,
    Terms,
    evaluate_terms,
    map_over_sigma,
    sum_terms,
)


class Shape(NamedTuple):
    """A reduced lattice of unit volume, and a centre, in Gram–Schmidt coordinates."""

    triangle: AnyArray
    inverse: AnyArray
    center: AnyArray

    @classmethod
    def of(cls, frame: Frame, offset: AnyArray, unit: AnyArray) -> "Shape":
        norms = frame.levels.norms / unit
        inverse = frame.levels.inverse_coupling / norms[None, :]
        return cls(norms[:, None] * frame.levels.coupling, inverse, norms * offset)

    def measure(self, vectors: AnyArray, split: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Each row's primal norm, dual norm and cosine. Its first `split` entries are dual."""
        xp = namespace(self.triangle)
        vectors = vectors.astype(self.triangle.dtype)
        is_dual = (xp.arange(len(self.center), dtype=vectors.dtype) < split)[None, :]
        point = matmul(xp.where(is_dual, 0, vectors), self.triangle.T) - self.center[None, :]
        frequency = xp.where(is_dual, matmul(vectors, self.inverse), 0)
        cosine = xp.cos(2 * math.pi * (frequency * point).sum(axis=1))
        return (xp.where(is_dual, 0, point) ** 2).sum(axis=1), (frequency**2).sum(axis=1), cosine

    def excess(
        self, vectors: jax.Array, lead: jax.Array, split: jax.Array
    ) -> tuple[jax.Array, ...]:
        """Each row's primal norm less that of `lead`, and the size of what cancelled in it."""
        is_primal = (jnp.arange(len(self.center), dtype=split.dtype) >= split)[None, :]
        vectors, lead = as_real(vectors), as_real(lead)[None]
        gap = jnp.where(is_primal, matmul(vectors - lead, self.triangle.T), 0)
        start = matmul(lead, self.triangle.T) - self.center[None, :]
        size = jnp.abs(gap) * (jnp.abs(gap) + 2 * jnp.abs(start))
        return (gap * (gap + 2 * start)).sum(axis=1), size.sum(axis=1)

    def log_volumes(self, splits: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self.triangle)
        log_norms = xp.log(xp.diag(self.triangle))[None, :]
        is_dual = xp.arange(len(self.center), dtype=log_norms.dtype)[None, :] < splits[:, None]
        return xp.where(is_dual, log_norms, 0).sum(axis=1), xp.where(is_dual, 0, log_norms).sum(
            axis=1
        )


class Vectors(NamedTuple):
    """The integer vectors behind the terms, from which they can be computed afresh."""

    transform: AnyArray  # from the caller's basis to the reduced one
    shape: Shape
    lower: AnyArray  # these three have an entry for each piece
    threshold: AnyArray
    leads: AnyArray
    piece: AnyArray  # and these a row for each chunk
    integers: AnyArray
    counts: AnyArray


class Planned(NamedTuple):
    lattice: Lattice
    center: np.ndarray
    unit: float


@pytree
class EnumeratedSeries(ThetaSeries):
    route: ClassVar[str] = "enumeration"

    error_bound: AnyArray
    sigma_range: AnyArray
    _rtol: AnyArray = dataclasses.field(repr=False)
    _terms: Terms = dataclasses.field(repr=False)
    _vectors: Vectors = dataclasses.field(repr=False)
    _planned: Planned | None = host_field()

    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        if lattice.dimension != len(self._vectors.transform):
            raise Refusal("series was planned for another dimension", "call theta_series again")
        point = center or Center.checked(lattice, None)
        planned = self._planned
        if (
            planned is not None
            and not is_traced(lattice, point)
            and np.array_equal(host_data(lattice).basis, planned.lattice.basis)
            and np.array_equal(point.value, planned.center)
        ):
            return evaluate_terms(
                fresh_views(self._terms), in_units(sigma, planned.unit), lattice.dimension, mesh
            )
        if self._vectors.transform.dtype == object:
            raise Refusal("this basis is too skewed to be traced", REDUCE)
        point = Center(*point.on_device())
        return _evaluate_moved(
            *fresh_views((self, lattice)), point, as_real(sigma), center is None, mesh
        )


def _moved_terms(planned: Pieces, vectors: Vectors, shape: Shape) -> Terms:
    lead = jax.vmap(lambda vector, split: shape.measure(vector[None], split)[0][0])(
        vectors.leads, planned.split
    )

    @jax.checkpoint
    def measure_chunk(chunk: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        piece, integers, counts = chunk
        _, dual, cosine = shape.measure(integers, planned.split[piece])
        excess, size = shape.excess(integers, vectors.leads[piece], planned.split[piece])
        is_present = counts > 0
        return (
            jnp.where(is_present, excess, 0),
            size,
            jnp.where(is_present, dual, 0),
            jnp.where(is_present, jnp.zeros_like(dual), ABSENT),
            cosine * counts.astype(cosine.dtype),
        )

    excess, size, *columns = jax.lax.map(
        measure_chunk, (vectors.piece, vectors.integers, vectors.counts)
    )
    # Another point may now be the nearest. Measuring from it keeps the exponents small.
    excess = without_rounding(excess, size)
    least = jax.ops.segment_min(jax.lax.stop_gradient(excess).min(axis=1), vectors.piece, len(lead))
    lag = jnp.maximum(-least, 0)
    primal = without_rounding(excess + lag[vectors.piece][:, None], size)
    pieces = Pieces(
        planned.upper, planned.split, *shape.log_volumes(planned.split), lead - lag, lag
    )
    return Terms(pieces, Chunks(vectors.piece, primal, *columns))


def _moved_tails(terms: Terms, vectors: Vectors, shape: Shape) -> tuple[jax.Array, jax.Array]:
    """For each piece, (L, P) such that the omitted terms sum to at most exp(L − P / 2σ²)."""
    stretch = matmul(shape.triangle, vectors.shape.inverse)
    singular_values = jnp.linalg.svd(stretch, compute_uv=False)
    shrink = jnp.minimum(singular_values[-1], 1 / singular_values[0])
    displacement = matmul(stretch, vectors.shape.center) - shape.center
    norms, chunk_minima = jnp.diag(shape.triangle), terms.chunks.primal.min(axis=1)

    def tail(
        index: jax.Array, piece: Pieces, lower: jax.Array, threshold: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        is_primal = jnp.arange(len(norms), dtype=norms.dtype) >= piece.split
        drift = jnp.linalg.norm(jnp.where(is_primal, displacement, 0)) / piece.upper
        covered = jnp.maximum(shrink * jnp.sqrt(threshold) - drift / math.sqrt(2), 0) ** 2
        listed = piece.lead + jnp.where(terms.chunks.piece == index, chunk_minima, 0).min()
        nearest = jnp.minimum(jnp.minimum(listed, piece.lead), 2 * piece.upper**2 * covered)
        nearest = jnp.where(is_primal.any(), nearest, 0)
        spacings = certificate.level_spacings(norms, piece.split, lower, piece.upper)
        return certificate.log_tail(spacings, covered) + nearest / piece.upper**2 / 2, nearest

    indices = jnp.arange(len(vectors.lower), dtype=jnp.int32)
    return jax.vmap(tail)(indices, terms.pieces, vectors.lower, vectors.threshold)


@compiled("is_centred", "mesh")
def _evaluate_moved(
    series: EnumeratedSeries,
    lattice: Lattice,
    center: Center,
    sigma: jax.Array,
    is_centred: bool,
    mesh: Mesh | None,
) -> Mass:
    vectors, n = series._vectors, lattice.dimension
    origin = jnp.zeros(lattice.ambient_dimension)
    frame = Frame.of(Lattice.from_columns(-subtract_points(origin, lattice, vectors.transform.T).T))
    unit = jax.lax.stop_gradient(jnp.exp(jnp.log(frame.levels.norms).mean()))
    planned_offset = vectors.shape.center / jnp.diag(vectors.shape.triangle)
    shape = Shape.of(frame, frame.place(center, planned_offset).offset, unit)
    terms = _moved_terms(series._terms.pieces, vectors, shape)
    tails = _moved_tails(*jax.lax.stop_gradient((terms, vectors, shape)))

    def on_tile(shared: tuple[Terms, tuple[jax.Array, ...]], sigma: jax.Array) -> Mass:
        terms, (log_tails, nearest, lower, rtol) = shared
        mass, log_sum = sum_terms(terms, n, sigma)
        piece = terms.pieces.index_of(sigma)
        log_omitted = log_tails[piece] - nearest[piece] / sigma / sigma / 2
        # At tiny σ both sides are huge, and their rounding must not pass for a lost certificate.
        rounding = 8 * jnp.finfo(sigma.dtype).eps * jnp.abs(log_sum)
        is_covered = (sigma >= lower[0]) & (sigma <= terms.pieces.upper[-1])
        is_covered &= log_omitted - log_sum <= jnp.log(rtol) + rounding
        # The omitted terms of a dual sum fall at least as fast as it does, past the piece's start.
        growth = jnp.where(terms.pieces.split[piece] == n, (lower[piece] / sigma) ** 2, 0)
        is_flat_covered = log_omitted - growth * mass.log_flatness <= jnp.log(rtol) + 1 + rounding
        is_flat_covered = is_centred & is_covered & ((growth == 0) | is_flat_covered)
        checked = nan_unless(is_covered, mass)
        return checked._replace(log_flatness=jnp.where(is_flat_covered, mass.log_flatness, jnp.nan))

    shared = terms, (*tails, vectors.lower, series._rtol)
    return map_over_sigma(on_tile, shared, sigma / unit, terms.chunks.primal.shape[1], mesh)
