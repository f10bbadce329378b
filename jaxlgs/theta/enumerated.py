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
)
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import REDUCE, Refusal
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.core.tracing import alike, in_units, is_traced
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data, subtract_points
from jaxlgs.theta import certificate
from jaxlgs.theta.listing import Listing
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.shape import Shape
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

_MOST_PROMOTIONS = 8
_SQUARINGS = 10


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
    squash: AnyArray = None  # each piece's factors, from `certificate.squash_factors`


class Planned(NamedTuple):
    lattice: Lattice
    center: np.ndarray
    unit: float

    def is_at(self, lattice: Lattice, center: Center) -> bool:
        """False if the basis or the centre has moved, or is traced."""
        return (
            not is_traced(lattice, center)
            and np.array_equal(host_data(lattice).basis, self.lattice.basis)
            and np.array_equal(center.value, self.center)
        )

    def evaluate(self, terms: Terms, sigma: AnyArray, mesh: Mesh | None) -> Mass:
        n = self.lattice.dimension
        return evaluate_terms(fresh_views(terms), in_units(sigma, self.unit), n, mesh)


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
        if planned := self._plan_for(lattice, point):
            return planned.evaluate(self._terms, sigma, mesh)
        if self._vectors.transform.dtype == object:
            raise Refusal("this basis is too skewed to be traced", REDUCE)
        point = Center(*point.on_device())
        return _evaluate_moved(
            *fresh_views((self, lattice)), point, as_real(sigma), center is None, mesh
        )

    def _plan_for(self, lattice: Lattice, center: Center) -> Planned | None:
        planned = self._planned
        return planned if planned is not None and planned.is_at(lattice, center) else None

    def _listing(self, lattice: Lattice, center: Center, sigma: AnyArray) -> Listing:
        pieces, vectors = fresh_views((self._terms.pieces, self._vectors))
        if planned := self._plan_for(lattice, center):
            frame, unit, shape = Frame.of(planned.lattice).reduced(), planned.unit, vectors.shape
            anchor = frame.place(center).anchor
        else:
            frame, anchor, unit, shape, vectors = _moved(
                pieces, vectors, fresh_views(lattice), Center(*center.on_device())
            )
            frame = frame._replace(transform=self._vectors.transform)
        width, upper = alike(sigma / unit, pieces.upper)
        xp, piece = namespace(width), (width > upper[:-1]).sum(dtype=np.int32)
        split, lead = (xp.asarray(each)[piece] for each in (pieces.split, vectors.leads))
        counts = xp.where((vectors.piece == piece)[:, None], vectors.counts, 0).ravel()
        integers = vectors.integers.reshape(len(counts), -1)
        return Listing(frame, anchor, unit, shape, split, lead, integers, counts)


@compiled()
def _moved(
    pieces: Pieces, vectors: Vectors, lattice: Lattice, center: Center
) -> tuple[Frame, jax.Array, jax.Array, Shape, Vectors]:
    """The plan's frame, anchor, unit, shape and vectors, at another basis and centre."""
    origin, planned_norms = jnp.zeros(lattice.ambient_dimension), jnp.diag(vectors.shape.triangle)
    frame = Frame.of(Lattice.from_columns(-subtract_points(origin, lattice, vectors.transform.T).T))
    unit = jax.lax.stop_gradient(jnp.exp(jnp.log(frame.levels.norms / planned_norms).mean()))
    placement = frame.place(center, vectors.shape.center / planned_norms)
    shape = Shape.of(frame, placement.offset, unit)
    vectors = _led_by_nearest(*jax.lax.stop_gradient((vectors, pieces.split, shape)))
    return frame, placement.anchor, unit, shape, vectors


def _led_by_nearest(vectors: Vectors, splits: jax.Array, shape: Shape) -> Vectors:
    """Swaps each piece's lead with any nearer point. Long levels settle first, and short later."""
    indices = jnp.arange(len(splits), dtype=vectors.piece.dtype)

    def promote(carry: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        leads, integers, _, count = carry

        def best_in(chunk: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            piece, rows, counts = chunk
            excess = shape.excesses(rows, leads[piece], splits[piece])[:, 0]
            excess = jnp.where(counts == 1, excess, 0)
            return excess.min(), excess.argmin()

        least, rows = jax.lax.map(best_in, (vectors.piece, integers, vectors.counts))
        least = jnp.where(indices[:, None] == vectors.piece[None], least[None], 0)
        chunks, is_nearer = least.argmin(axis=1), least.min(axis=1) < 0
        nearest = jnp.where(is_nearer[:, None], integers[chunks, rows[chunks]], leads)
        vacated = jnp.where(is_nearer, chunks, len(integers)), rows[chunks]
        return nearest, integers.at[vacated].set(leads, mode="drop"), is_nearer.any(), count + 1

    start: tuple[AnyArray, ...] = vectors.leads, vectors.integers, jnp.array(True), jnp.array(0)
    leads, integers, *_ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MOST_PROMOTIONS), promote, start
    )
    return vectors._replace(leads=leads, integers=integers)


def _moved_terms(planned: Pieces, vectors: Vectors, shape: Shape) -> Terms:
    @jax.checkpoint
    def measure_chunk(chunk: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        piece, integers, counts = chunk
        frequency, phase = shape.waves(integers, planned.split[piece])
        excess = shape.excesses(integers, vectors.leads[piece], planned.split[piece])[:, 0]
        is_present = counts > 0
        return (
            jnp.where(is_present, excess, 0),
            jnp.where(is_present, (frequency**2).sum(axis=1), 0),
            jnp.where(is_present, jnp.zeros_like(phase), ABSENT),
            jnp.cos(phase) * counts.astype(phase.dtype),
        )

    columns = jax.lax.map(measure_chunk, (vectors.piece, vectors.integers, vectors.counts))
    lead = jax.vmap(shape.norm)(vectors.leads, planned.split)
    pieces = Pieces(planned.upper, planned.split, *shape.log_volumes(planned.split), lead)
    return Terms(pieces, Chunks(vectors.piece, *columns))


def _greatest_stretch(matrix: jax.Array) -> jax.Array:
    """A close upper bound on the spectral norm, from powers of MᵀM − I and so without LAPACK."""

    def square(power: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        size = jnp.maximum(jnp.abs(power).sum(axis=1).max(), jnp.finfo(power.dtype).eps)
        return matmul(power / size, power / size), jnp.log(size)

    strain = matmul(matrix.T, matrix) - jnp.eye(len(matrix))
    _, log_sizes = jax.lax.scan(square, strain, length=_SQUARINGS)
    return jnp.sqrt(1 + jnp.exp((log_sizes * 0.5 ** as_real(np.arange(_SQUARINGS))).sum()))


def _moved_tails(pieces: Pieces, vectors: Vectors, moved: Shape) -> tuple[jax.Array, ...]:
    """For each piece, (L, P, D): the omitted terms are at most exp(L − (P − D) / 2σ²) of the lead.

    All is measured with the long levels squashed, as it was when the terms were listed.
    """
    squash = jnp.ones(vectors.leads.shape) if vectors.squash is None else vectors.squash

    def least_in(chunk: tuple[jax.Array, ...]) -> jax.Array:
        piece, integers, counts = chunk
        shape = moved.squashed(squash[piece])
        excesses = shape.excesses(integers, vectors.leads[piece], pieces.split[piece])
        return jnp.where(counts[:, None] > 0, excesses, 0).min(axis=0)

    chunk_minima = jax.lax.map(least_in, (vectors.piece, vectors.integers, vectors.counts))

    def tail(index: jax.Array, piece: Pieces) -> tuple[jax.Array, ...]:
        factors, lead = squash[index], vectors.leads[index]
        shape, planned = moved.squashed(factors), vectors.shape.squashed(factors)
        stretch = matmul(shape.triangle, planned.inverse)
        both_ways = jnp.stack([stretch, matmul(planned.triangle, shape.inverse)])
        shrink = 1 / jax.vmap(_greatest_stretch)(both_ways).max()
        displacement = matmul(stretch, planned.center) - shape.center
        norms, is_primal = jnp.diag(shape.triangle), ~shape.is_dual(piece.split)[0]
        drift = jnp.linalg.norm(jnp.where(is_primal, displacement, 0)) / piece.upper
        radius = shrink * jnp.sqrt(vectors.threshold[index]) - drift / math.sqrt(2)
        covered = jnp.maximum(radius, 0) ** 2
        reach = jnp.where(is_primal.any(), 2 * piece.upper**2 * covered, 0)

        least = jnp.where((vectors.piece == index)[:, None], chunk_minima, 0).min(axis=0)
        distance = shape.norm(lead, piece.split)
        nearest = jnp.minimum(distance + jnp.minimum(least[0], 0), reach)
        spacings = certificate.level_spacings(norms, piece.split, vectors.lower[index], piece.upper)
        log_tail = certificate.log_tail(spacings, covered) + nearest / piece.upper**2 / 2
        # `least` holds for all points only if each nearer choice of the long levels is listed.
        above = jnp.cumsum(shape.position(lead[None], piece.split)[0, ::-1] ** 2)[::-1]
        below = jnp.cumsum(jnp.where(is_primal, norms, 0) ** 2) / 4
        is_listed = (factors[1:] == factors[:-1]) | (above[1:] + below[:-1] <= reach)
        log_tail = jnp.where(is_listed.all(), log_tail, jnp.inf)
        return log_tail, nearest, distance + shape.shortfall(least, factors)

    return jax.vmap(tail)(jnp.arange(len(vectors.lower), dtype=jnp.int32), pieces)


@compiled("is_centred", "mesh")
def _evaluate_moved(
    series: EnumeratedSeries,
    lattice: Lattice,
    center: Center,
    sigma: jax.Array,
    is_centred: bool,
    mesh: Mesh | None,
) -> Mass:
    n, pieces = lattice.dimension, series._terms.pieces
    _, _, unit, shape, vectors = _moved(pieces, series._vectors, lattice, center)
    terms = _moved_terms(pieces, vectors, shape)
    tails = _moved_tails(*jax.lax.stop_gradient((pieces, vectors, shape)))

    def on_tile(shared: tuple[Terms, tuple[jax.Array, ...]], sigma: jax.Array) -> Mass:
        terms, (log_tails, nearest, distance, lower, rtol) = shared
        mass, over_lead = sum_terms(terms, n, sigma)
        piece = terms.pieces.index_of(sigma)
        log_sum = over_lead - distance[piece] / sigma / sigma / 2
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
