"""What the Gram–Schmidt norms alone say about the mass."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core.arrays import SQRT_2PI, AnyArray, as_real, namespace, nan_unless, with_value
from jaxlgs.core.compiling import compiled
from jaxlgs.core.pytrees import pytree
from jaxlgs.core.tracing import in_units, known_or
from jaxlgs.integers.normalizer import log_level_mass, log_peak_mass
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.schedule import Request
from jaxlgs.theta.series import ThetaSeries
from jaxlgs.theta.terms import Mass, log_flatness_from, map_over_sigma

_ROUNDING = 1.001
_HOST_VALUES = 2**18


def log_delta_floor(widths: AnyArray, is_centred: bool) -> AnyArray:
    """A lower bound on log δ from the widths σᵢ, along the last axis."""
    xp = namespace(widths)
    log_s = xp.log(widths * SQRT_2PI)
    is_wide = log_s > 0
    peaks, relative_peaks = log_peak_mass(widths), log_peak_mass(widths, relative=True)
    if not is_centred:
        # Klein's weight is never below its value with every centre at ½.
        wide = log_level_mass(widths, 0.5, relative=True) - relative_peaks
        return xp.where(is_wide, wide, log_level_mass(widths, 0.5) - peaks).sum(axis=-1)
    # The first k vectors span a sublattice, whose mass is at least sᵏ over its volume. Each
    # side of k is summed in the form that cancels nothing.
    before = xp.cumsum(relative_peaks, axis=-1)
    after = xp.flip(xp.cumsum(xp.flip(peaks, axis=-1), axis=-1), axis=-1)
    zero = xp.zeros_like(peaks[..., :1])
    splits = xp.concatenate([zero, before], axis=-1) + xp.concatenate([after, zero], axis=-1)
    return xp.maximum(-splits.min(axis=-1), log_delta_floor(widths, False))


def log_delta_floor_at(widths: AnyArray, offset: AnyArray) -> AnyArray:
    """The same for a centre whose Babai point lies `offset` away along the levels."""
    with np.errstate(over="ignore"):
        nearby = log_delta_floor(widths, True) - ((offset / widths) ** 2).sum(axis=-1) / 2
        return namespace(nearby).maximum(nearby, log_delta_floor(widths, False))


def along_sigma(function: Any, sigma: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """`function(widths)` for a long vector of σ on the host, in bounded memory."""
    parts = np.array_split(sigma, 1 + sigma.size * len(norms) // _HOST_VALUES)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return np.concatenate([function(part[:, None] / norms) for part in parts])


def log_delta_floors(frame: Frame, center: Center | None, sigma: np.ndarray) -> np.ndarray:
    """At each σ of a vector, for this centre or, given None, for any."""
    norms = frame.levels.norms
    offset = np.full(len(norms), np.inf) if center is None else frame.place(center).offset
    return along_sigma(lambda widths: log_delta_floor_at(widths, offset), sigma, norms)


@pytree
class ProfileSeries(ThetaSeries):
    """Serves any basis and centre, at the widths where the norms prove δ within `error_bound` of 1.

    It gives the proved lower bound, so that no mixing time is understated.
    """

    route: ClassVar[str] = "profile bound"

    error_bound: AnyArray
    sigma_range: AnyArray

    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        frame = Frame.of(lattice)
        norms = frame.levels.norms
        offset = np.zeros(len(norms)) if center is None else frame.place(center).offset
        unit = np.median(known_or(norms, 1.0))
        levels = in_units(norms, unit), as_real(offset), as_real(self.error_bound)
        return _profile_mass(levels, in_units(sigma, unit), mesh)


@compiled("mesh")
def _profile_mass(levels: tuple[jax.Array, ...], sigma: jax.Array, mesh: Mesh | None) -> Mass:
    def on_tile(levels: tuple[jax.Array, ...], sigma: jax.Array) -> Mass:
        widths, offset = sigma[:, None] / levels[0][None], levels[1][None]
        floor = jax.lax.stop_gradient(log_delta_floor_at(widths, offset))
        log_mass, relative = (
            with_value(
                log_level_mass(widths, offset, relative=is_relative).sum(axis=1),
                log_peak_mass(widths, relative=is_relative).sum(axis=1) + floor,
            )
            for is_relative in (False, True)
        )
        flatness = jnp.where(relative > 1, log_flatness_from(relative), jnp.nan)
        mass = Mass(log_mass, relative, flatness, jnp.zeros_like(sigma), log_mass)
        return nan_unless(-floor <= _ROUNDING * levels[2], mass)

    return map_over_sigma(on_tile, levels, sigma, len(levels[0]), mesh)


def plan_profile(lattice: Lattice, center: Center, request: Request) -> ProfileSeries | None:
    """A grid decides whether to offer the series, which then checks each σ for itself."""
    frame = Frame.of(lattice)
    norms = frame.levels.norms
    low, high = np.clip(request.sigma_range, norms.min() / 1e3, norms.max() * 1e3)
    sigma = np.geomspace(low, high, 64)
    floors = log_delta_floors(frame, None if any(request.slack or ()) else center, sigma)
    if not (-floors <= request.rtol).all():
        return None
    return ProfileSeries(np.float64(request.rtol), np.array(request.sigma_range))
