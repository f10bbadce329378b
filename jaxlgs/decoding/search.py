"""Decoding by sampling: keep the best of many Klein draws. These are searches, not proofs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, as_real, ceil_divide, matmul, namespace
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, placed_by, tile_lanes
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import in_units
from jaxlgs.klein.kernel import excess_square, retrace_from, sweep_from
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.klein.readout import Draws, Readout
from jaxlgs.lattices.frame import Center, Frame, Placement
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.prepare.problem import Problem

# A random centre lies about 0.24 typical Gram–Schmidt norms from the lattice in each coordinate.
# The default cycles through widths round that, to serve nearer and further centres too.
_WIDTH_LADDER = (0.27, 0.33, 0.21, 0.39)
_SHORT_LADDER = (1.0, 1.25, 0.8, 1.5)
# A search gains nothing from straying far on a level whose spacing is tiny.
_WIDEST_LEVEL = 0.7


class _Search(NamedTuple):
    plan: KleinPlan
    widths: jax.Array  # a row for each rung of the ladder
    norms: jax.Array  # in any unit
    readout: Readout
    offsets: AnyArray  # these two have a row for each centre
    start: AnyArray

    @classmethod
    def of(cls, frame: Frame, placement: Placement, widths: AnyArray, start: AnyArray) -> "_Search":
        problem, norms = Problem(frame, placement, widths.max(axis=0)), frame.levels.norms
        widths, norms = as_real(widths), in_units(norms, namespace(norms).median(norms))
        rows = as_real(placement.offset), as_real(start)
        return jax.lax.stop_gradient(cls(problem.plan, widths, norms, Readout.of(problem), *rows))


def _ladder_widths(sigma: AnyArray, ladder: tuple[float, ...], norms: AnyArray) -> AnyArray:
    sigmas = sigma * np.array(ladder)
    return namespace(sigmas, norms).minimum(sigmas[:, None] / norms[None, :], _WIDEST_LEVEL)


def _best_babai(lattice: Lattice, frame: Frame, centers: Center, placement: Placement) -> AnyArray:
    """Steps to Babai's point in the caller's basis where that beats the reduced one's, else 0."""
    if frame.transform is None:
        return 0 * placement.offset
    theirs, levels = Frame.of(lattice).place(centers).residual, frame.levels
    xp, norms = namespace(theirs), (levels.norms / levels.norms.max())[None]
    steps = xp.round(levels.coordinates(placement.residual - theirs))
    growth = excess_square(norms * matmul(steps, levels.coupling.T), -norms * placement.offset)
    return xp.where(growth.sum(axis=1, keepdims=True) < 0, steps, 0)


def closest_vector(
    key: jax.Array,
    lattice: Lattice,
    centers: Any,
    *,
    num_trials: int = 8192,
    sigma: Any = None,
    devices: Devices = None,
) -> Draws:
    """The nearest lattice point found for each row of `centers`, of shape (N, m).

    Takes the best of Babai's point and about `num_trials` Klein draws on a reduced basis, so it
    is never worse than Babai. It is randomised, and does not prove that a point is the closest.

    >>> lattice = lgs.Lattice.from_rows([[2, 0], [1, 0.5]])
    >>> lgs.closest_vector(jax.random.key(0), lattice, [[0.9, 0.2]]).points.tolist()
    [[1.0, 0.5]]
    """
    frame = Frame.of(lattice).reduced()
    batch, norms = Center.batch(lattice, centers), frame.levels.norms
    placement = frame.place(batch)
    if sigma is None:
        widths = _ladder_widths(namespace(norms).median(norms), _WIDTH_LADDER, norms)
    else:
        widths = (checks.positive_scalar(sigma, "sigma") / norms)[None]
    search = _Search.of(frame, placement, widths, _best_babai(lattice, frame, batch, placement))
    return _run(key, search, num_trials, False, devices)


def short_vector(key: jax.Array, lattice: Lattice, *, num_trials: int = 2**20) -> Draws:
    """The shortest non-zero vector found in about `num_trials` Klein draws, as a single row.

    It is never longer than the shortest vector of the reduced basis. It is randomised, and does
    not prove that the vector is a shortest one.

    >>> found = lgs.short_vector(jax.random.key(0), lgs.named_lattice("E8"), num_trials=1000)
    >>> float((found.points**2).sum())
    2.0
    """
    frame = Frame.of(lattice).reduced()
    n, norms = lattice.dimension, frame.levels.norms
    xp = namespace(norms)
    lengths = xp.sqrt(matmul((norms / norms[0]) ** 2, frame.levels.coupling**2)) * norms[0]
    # Klein's draws have length about σ√n, except that few leave 0 below a quarter of a spacing.
    sigma = xp.maximum(lengths.min() / n**0.5, xp.median(xp.minimum(norms, lengths.min())) / 4)
    origin = Placement(np.zeros((1, n), int), None, np.zeros((1, n)))
    start = xp.eye(n)[xp.argmin(lengths)][None]
    search = _Search.of(frame, origin, _ladder_widths(sigma, _SHORT_LADDER, norms), start)
    return _run(key, search, num_trials, True, None)


def _run(
    key: jax.Array, search: _Search, num_trials: int, skip_origin: bool, devices: Devices
) -> Draws:
    num_trials, rungs = checks.count(num_trials, "num_trials"), len(search.widths)
    with placed_by(devices, key):
        tile = tile_lanes(search.plan.dimension)
    rounds = rungs * ceil_divide(num_trials, rungs * tile)
    lanes = ceil_divide(num_trials, rounds)
    (readout, rows), count = search.readout.by_rows(), len(search.offsets)
    shared = key_words(key), search._replace(readout=readout, offsets=None, start=None), rounds
    inputs = count, shared, (search.offsets, search.start, rows), (lanes, skip_origin)
    draws = _search(*inputs, devices=devices, is_large=count > 1)
    return dataclasses.replace(draws, num_trials=as_real(rounds * lanes * count * 1.0))


def _tiling(count: int, shared: Any, static: tuple[int, bool], mesh: Mesh | None) -> Tiling:
    return Tiling.for_cores(count, shared[1].plan.dimension, static[0], mesh)


@tiled(_tiling)
def _search(shared: Any, numbers: jax.Array, items: Any, static: tuple[int, bool]) -> Draws:
    (words, search, rounds), (lanes, skip_origin) = shared, static
    plan, norms, offsets, start = search.plan, search.norms[:, None, None], items[0].T, items[1].T
    tables = jax.vmap(plan.table_for)(search.widths)
    centres = (
        Stream.from_words(words).at_lanes(jnp.arange(lanes)).children(numbers[0], len(numbers))
    )
    zero, references = jnp.zeros((plan.dimension, 1)), jnp.repeat(offsets, lanes, axis=1)
    margin = 16 * jnp.finfo(zero.dtype).eps  # or rounding might trade a point for a worse one

    def improve(number: jax.Array, best: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, deviations = best
        rung = plan._replace(table=tables[number % len(tables)])
        drawn = sweep_from(rung, centres.child(number), zero, references)
        # Distances are measured from the best so far, so that no common term is formed.
        gaps = drawn.deviations.reshape(*offsets.shape, lanes) - deviations[..., None]
        gaps, rests = norms * gaps, norms * (deviations - offsets)[..., None]
        growth = (excess_square(gaps, rests) + margin * gaps * gaps).sum(axis=0)
        if skip_origin:
            growth = jnp.where((drawn.steps != 0).any(axis=0)[None], growth, jnp.inf)
        winners = growth.argmin(axis=1) + lanes * jnp.arange(len(numbers))
        found = drawn.steps[..., winners], drawn.deviations[..., winners]
        return jax.tree.map(functools.partial(jnp.where, growth.min(axis=1)[None] < 0), found, best)

    first = retrace_from(plan, start, zero, offsets)
    steps = jax.lax.fori_loop(0, rounds, improve, (first.steps, first.deviations))[0].T
    is_valid = plan.is_valid & jnp.isfinite(offsets).all(axis=0)
    return search.readout._replace(**items[2]).draws(steps, 0, is_valid)
