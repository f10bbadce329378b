"""The theta series of a named lattice."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import AnyArray, as_real, fresh_views, matmul, nan_unless
from jaxlgs.core.errors import BudgetError
from jaxlgs.core.pytrees import unchanging
from jaxlgs.core.tracing import forbid_derivative, in_units, is_traced
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Family, Lattice, gram_schmidt, host_data
from jaxlgs.theta.cosets import evaluate_cosets, has_cosets
from jaxlgs.theta.listing import Listing
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.shells import SHELL_ERROR, shell_terms, squared_volume
from jaxlgs.theta.terms import Mass, evaluate_terms


def _is_on_lattice(lattice: Lattice, center: Center | None) -> bool:
    if center is None or is_traced(center):
        return center is None
    return not center.value.any() or not Frame.of(lattice).place(center).offset.any()


def has_closed_form(lattice: Lattice, center: Center | None) -> bool:
    family = None if is_traced(lattice) else host_data(lattice).family
    return family is not None and (has_cosets(family) or _is_on_lattice(lattice, center))


def _closed_mass(
    family: Family, residual: AnyArray | None, sigma: AnyArray, mesh: Mesh | None
) -> Mass:
    n = family.dimension
    if residual is not None:
        center = in_units(residual, family.scale)
        return evaluate_cosets(center, in_units(sigma, family.scale), family.kind, mesh)
    unit = family.scale * squared_volume(family.kind, n) ** (
        (-1 if family.is_dual else 1) / (2 * n)
    )
    terms = fresh_views(shell_terms(family.kind, n, family.is_dual))
    return evaluate_terms(terms, in_units(sigma, unit), n, mesh)


@jax.tree_util.register_static
@unchanging
@dataclasses.dataclass(eq=False)
class ClosedSeries(ThetaSeries):
    """A closed form knows nothing of nearby lattices, so a traced basis is enumerated after all."""

    route: ClassVar[str] = "closed form"

    sigma_range: AnyArray
    _lattice: Lattice = dataclasses.field(repr=False)
    _enumerate: Callable[[], ThetaSeries] = dataclasses.field(repr=False)
    error_bound: AnyArray = SHELL_ERROR

    @functools.cached_property
    def _enumerated(self) -> ThetaSeries:
        return self._enumerate()

    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        if has_closed_form(lattice, center):
            family = host_data(lattice).family
            assert family is not None
            if center is None or _is_on_lattice(lattice, center):
                return _closed_mass(family, None, sigma, mesh)
            return _closed_mass(
                family, Frame.of(lattice).short().place(center).residual, sigma, mesh
            )
        try:
            return self._enumerated._evaluate(lattice, center, sigma, mesh)
        except BudgetError:
            family = host_data(self._lattice).family
            assert family is not None
            if lattice.dimension != family.dimension or not (center is None or has_cosets(family)):
                raise
        return self._evaluate_similar(family, lattice, center, as_real(sigma), mesh)

    def _listing(self, lattice: Lattice, center: Center, sigma: AnyArray) -> Listing | None:
        if has_closed_form(lattice, center):
            return None
        try:
            return self._enumerated._listing(lattice, center, sigma)
        except BudgetError:
            return None

    def _evaluate_similar(
        self,
        family: Family,
        lattice: Lattice,
        center: Center | None,
        sigma: jax.Array,
        mesh: Mesh | None,
    ) -> Mass:
        """For a scaled, rotated copy of the planned basis, and NaN for any other.

        At centre 0 the lattice's symmetry makes the first derivative in the basis that of its
        volume alone, so that one is right too.
        """
        guard = _allow_one_derivative if center is None else _forbid_derivative
        lattice = dataclasses.replace(lattice, basis=guard(as_real(lattice.basis)), _host=None)
        frame, planned = Frame.of(lattice), gram_schmidt(self._lattice)
        ratios = as_real(frame.levels.norms) / as_real(planned.norms)
        scale = jnp.exp(jnp.log(ratios).mean())
        distortion = (ratios / scale)[:, None] * as_real(frame.levels.coupling) - planned.coupling
        tolerance = 64 * float(np.finfo(sigma.dtype).eps) * math.sqrt(lattice.dimension)
        residual = None
        if center is not None:
            coordinates = frame.levels.coordinates(frame.place(center).residual)
            residual = matmul(as_real(self._lattice.basis), as_real(coordinates))
        mass = _closed_mass(family, residual, sigma / scale, mesh)
        return nan_unless(jnp.abs(distortion).max() < tolerance, mass)


_forbid_derivative = forbid_derivative(
    "this derivative in the basis needs enumerated terms, and the lattice is past their budget",
    "narrow sigma_range",
    "use expectation to estimate it",
)


@jax.custom_jvp
def _allow_one_derivative(basis: jax.Array) -> jax.Array:
    return basis


@_allow_one_derivative.defjvp
def _pass(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _forbid_derivative(primals[0]), tangents[0]
