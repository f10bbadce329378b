"""What the Gram–Schmidt norms alone say about the mass."""

import math

import numpy as np

from jaxlgs.core.arrays import SQRT_2PI, AnyArray, namespace
from jaxlgs.integers.normalizer import log_level_mass, log_peak_mass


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


def log_delta_floor_at(widths: np.ndarray, offset: np.ndarray) -> float:
    """The same for a centre whose Babai point lies `offset` away along the levels."""
    nearby = log_delta_floor(widths, True) - math.fsum((offset / widths) ** 2) / 2
    return float(max(nearby, log_delta_floor(widths, False)))
