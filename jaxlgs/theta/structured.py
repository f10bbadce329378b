"""The mass of a code lattice or an orthogonal sum, at any σ and centre."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, fresh_views, matmul, nan_unless
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import Refusal
from jaxlgs.core.pytrees import unchanging
from jaxlgs.core.tracing import forbid_derivative, in_units, is_traced
from jaxlgs.integers.normalizer import log_level_mass, log_mass_over_nearest
from jaxlgs.lattices.construction_a import MAX_TERMS, Code, small_code
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data
from jaxlgs.lattices.orthogonal import orthogonal_sum
from jaxlgs.lattices.trellis import SplitMass, class_masses, sum_over_syndromes, sum_over_words
from jaxlgs.theta.schedule import Request, Slack
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.terms import Mass, clipped_width, log_flatness_from, map_over_sigma

_ALIKE_DIGITS = 13  # parts that agree so far share a plan
_without_derivative = forbid_derivative(
    "moving this basis breaks the structure that its mass comes from",
    "use expectation to estimate that derivative",
)


@dataclasses.dataclass(eq=False)
class _StructuredSeries(ThetaSeries):
    """Holds for the planned basis alone, which may still arrive traced within a target."""

    error_bound: AnyArray
    sigma_range: AnyArray
    _lattice: Lattice = dataclasses.field(repr=False)

    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        basis, planned = lattice.basis, self._lattice.basis.view()
        if basis.shape != planned.shape:
            raise Refusal("series was planned for another dimension", "call theta_series again")
        if is_traced(basis):
            basis, planned = _without_derivative(as_real(basis)), as_real(planned)
        is_planned = (basis == planned.astype(basis.dtype)).all()
        return nan_unless(is_planned, self._at(center, sigma, mesh))

    @abc.abstractmethod
    def _at(self, center: Center | None, sigma: AnyArray, mesh: Mesh | None) -> Mass: ...


@jax.tree_util.register_static
@unchanging
@dataclasses.dataclass(eq=False)
class CodeSeries(_StructuredSeries):
    route: ClassVar[str] = "code"

    def _at(self, center: Center | None, sigma: AnyArray, mesh: Mesh | None) -> Mass:
        code, lattice = small_code(self._lattice), self._lattice
        assert code is not None
        log_index = lattice.log_volume / lattice.dimension - math.log(code.unit)
        point, dual = None, None
        if center is not None and (is_traced(center) or center.value.any()):
            point = in_units(Frame.of(lattice).place(center).residual, code.unit)
        elif code.dual().num_terms <= MAX_TERMS:
            dual = _table(code.dual())
        inputs = fresh_views((_table(code), dual, point, as_real(log_index)))
        shape = _CodeShape(code.modulus, code.orders, code.has_checks, code.num_terms)
        return _code_mass(inputs, in_units(sigma, code.unit), shape, mesh)


class _CodeShape(NamedTuple):
    modulus: int
    orders: tuple[int, ...]
    has_checks: bool
    num_terms: int


def _table(code: Code) -> np.ndarray:
    return code.rows.astype(np.int32) if code.has_checks else code.words()


@compiled("shape", "mesh")
def _code_mass(inputs: Any, sigma: jax.Array, shape: _CodeShape, mesh: Mesh | None) -> Mass:
    n, q = inputs[0].shape[1], shape.modulus

    def total(table: Any, has_checks: bool, point: Any, sigma: Any, log_unit: Any) -> SplitMass:
        """With each coordinate's mass divided by exp(`log_unit`)."""
        squares, log_rests = class_masses(point, jnp.ones(n), sigma, q)
        classes = SplitMass(squares, log_rests - log_unit)
        if not has_checks:
            return sum_over_words(table, classes, sigma)[0]
        code = Code(1.0, q, table, shape.orders, True, table.T)
        return sum_over_syndromes(code, classes, sigma, lambda _: None)[0]

    @jax.checkpoint
    def at_one(inputs: Any, sigma: jax.Array) -> Mass:
        table, dual, point, log_index = inputs
        origin, frozen = jnp.zeros(n), jax.lax.stop_gradient(sigma)
        log_s = jnp.log(sigma * SQRT_2PI) - log_index
        log_unit = jnp.maximum(log_s, 0)  # sⁿ is taken out first, which keeps the digits of δ

        def directly() -> SplitMass:
            center = origin if point is None else point
            return total(table, shape.has_checks, center, clipped_width(sigma), log_unit)

        def by_dual() -> SplitMass:
            width = clipped_width(q / (2 * math.pi * sigma))
            return total(dual, not shape.has_checks, origin, width, 0.0)

        part = directly() if dual is None else jax.lax.cond(log_s > 0, by_dual, directly)
        log_mass = nan_unless(sigma <= clipped_width(sigma), part.log(sigma))
        relative = log_mass + n * (log_unit - log_s)
        flatness = log_flatness_from(relative)
        if dual is None:  # a direct sum cannot resolve a small one
            flatness = jnp.where(relative > 1e-3, flatness, jnp.nan)
        lead = part.square / frozen / frozen
        return Mass(log_mass + n * log_unit, relative, flatness, lead, part.log_rest + n * log_unit)

    def on_tile(inputs: Any, sigma: jax.Array) -> Mass:
        return jax.lax.map(functools.partial(at_one, inputs), sigma)

    return map_over_sigma(on_tile, inputs, sigma, 1, mesh)


def plan_code(
    lattice: Lattice, center: Center, request: Request, most_terms: float = math.inf
) -> CodeSeries | None:
    code = None if request.moves_basis else small_code(lattice)
    if code is None or code.num_terms > most_terms:
        return None
    return CodeSeries(np.float64(0), np.array([0, np.inf]), lattice)


class _Copies(NamedTuple):
    """Parts that share a lattice and a plan."""

    lattice: Lattice
    series: ThetaSeries
    levels: list[np.ndarray]  # of each, in the whole


@jax.tree_util.register_static
@unchanging
@dataclasses.dataclass(eq=False)
class SumSeries(_StructuredSeries):
    route: ClassVar[str] = "orthogonal sum"

    _frame: Frame = dataclasses.field(repr=False)
    _lines: np.ndarray = dataclasses.field(repr=False)  # the levels that are parts by themselves
    _copies: list[_Copies] = dataclasses.field(repr=False)

    def _at(self, center: Center | None, sigma: AnyArray, mesh: Mesh | None) -> Mass:
        frame = self._frame._replace(levels=fresh_views(self._frame.levels))
        offset = frame.place(center or Center.checked(self._lattice, None)).offset
        masses = []
        if self._lines.size:
            norms = frame.levels.norms[self._lines]
            unit = np.median(norms)
            lines = in_units(norms, unit), as_real(offset[self._lines])
            masses.append(_lines_mass(lines, in_units(sigma, unit), mesh))
        for lattice, series, levels in self._copies:

            def of_part(offset: AnyArray, lattice: Any = lattice, series: Any = series) -> Mass:
                point = center and _part_center(lattice, offset)
                return series._evaluate(lattice, point, sigma, mesh)

            offsets = offset[np.array(levels)]
            if is_traced(offsets):
                masses.append(_product(jax.lax.map(of_part, offsets), np.ones(len(levels))))
            else:
                distinct, counts = np.unique(offsets, axis=0, return_counts=True)
                masses.append(_product(_stacked([of_part(row) for row in distinct]), counts))
        return _product(_stacked(masses), np.ones(len(masses)))


def _part_center(part: Lattice, offset: AnyArray) -> Center:
    return Center(matmul(part.basis @ Frame.of(part).levels.inverse_coupling, offset))


def _stacked(masses: list[Mass]) -> Mass:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *masses)


@jax.jit
def _product(masses: Mass, powers: jax.Array) -> Mass:
    """Of the masses along the first axis."""
    powers = as_real(powers).reshape(-1, *[1] * (masses.log_mass.ndim - 1))
    total = jax.tree.map(lambda leaf: (powers * leaf).sum(axis=0), masses)
    first_order = jax.nn.logsumexp(masses.log_flatness + jnp.log(powers), axis=0)
    is_tiny = ~(first_order > math.log(jnp.finfo(first_order.dtype).eps))  # or unknown
    flatness = jnp.where(is_tiny, first_order, log_flatness_from(total.log_relative))
    return total._replace(log_flatness=flatness)


@compiled("mesh")
def _lines_mass(lines: tuple[jax.Array, ...], sigma: jax.Array, mesh: Mesh | None) -> Mass:
    def on_tile(lines: tuple[jax.Array, ...], sigma: jax.Array) -> Mass:
        widths, offset = sigma[None] / lines[0][:, None], lines[1][:, None]
        relative = log_level_mass(widths, offset, relative=True)
        first_wave = math.log(2) - 2 * (math.pi * widths) ** 2
        flatness = jnp.where(widths > 1.5, first_wave, log_flatness_from(relative))
        lead = (offset / jax.lax.stop_gradient(widths)) ** 2
        rest = log_mass_over_nearest(widths, offset)
        each = Mass(log_level_mass(widths, offset), relative, flatness, lead, rest)
        return _product(each, jnp.ones(len(widths)))

    return map_over_sigma(on_tile, lines, sigma, len(lines[0]), mesh)


def plan_sum(
    plan_part: Callable[[Lattice, Center, Request], ThetaSeries],
    lattice: Lattice,
    center: Center,
    request: Request,
) -> SumSeries | None:
    if request.moves_basis:
        return None
    plans = host_data(lattice).plans
    if "parts" not in plans:
        plans["parts"] = orthogonal_sum(Frame.of(lattice))
    if (split := plans["parts"]) is None:
        return None
    # A typical point's exponent is n/2, and these change it by a tiny share.
    error = lattice.dimension * (split.distortion() + 10.0**-_ALIKE_DIGITS) / 2
    if error > request.rtol / 2:
        return None
    slack, offset = request.slack or Slack(), split.frame.place(center).offset
    share = request._replace(rtol=request.rtol / 2 / len(split.parts), slack=slack)
    lines, groups, any_center = [], {}, {}
    for own, part in zip(split.indices, split.parts, strict=True):
        if len(own) == 1:
            lines.append(own[0])
            continue
        upright = _upright(part)
        scale = np.abs(upright.basis).max()
        kind = (
            f"{scale:.{_ALIKE_DIGITS}e}",
            ((upright.basis / scale).round(_ALIKE_DIGITS) + 0).tobytes(),
        )
        key = kind if kind in any_center else (kind, offset[own].tobytes())
        if key not in groups:
            series = plan_part(upright, _part_center(upright, offset[own]), share)
            if slack.center == math.inf or isinstance(series, CodeSeries):
                key = any_center[kind] = kind
            groups[key] = _Copies(upright, series, [])
        groups[key].levels.append(own)
        error += float(groups[key].series.error_bound)
    ends, copies = np.array(request.sigma_range), list(groups.values())
    return SumSeries(error, ends, lattice, split.frame, np.array(lines, int), copies)


def _upright(part: Frame) -> Lattice:
    """In as many coordinates as it has vectors, where turned copies of one part are the same."""
    if part.lattice.dimension == part.lattice.ambient_dimension:
        return part.lattice
    return Lattice.from_columns(part.levels.norms[:, None] * part.levels.coupling)
