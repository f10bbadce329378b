"""Where Klein's weight may be capped, for a proved mean total variation over uniform centres.

At a level of width σᵢ put mᵢ(u) = ρ_{σᵢ,u}(Z) / σᵢ√2π, and let w be the product of the mᵢ at the
centres that Klein meets. Those are independent and uniform modulo 1, so E[wᵗ] = ∏ ∫ mᵢᵗ. For any
s > 1 and 1/p + 1/q = 1, rejection under the cap M is off by at most

    (s − 1)ˢ⁻¹ s⁻ˢ · M¹⁻ˢ · E[wˢᵖ]^(1/p) · E[w^−q]^(1/q).

docs/capped.md has the proof.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxlgs.integers.normalizer import log_level_mass
from jaxlgs.prepare.problem import Problem

# The trapezoid rule adds to an integral the Fourier coefficients at multiples of its node count.
# None is negative for a whole power of mᵢ(u), nor, by Jacobi's triple product, for any negative
# power of mᵢ(u + ½). So with nodes at 0 and ½ it errs only upwards. By symmetry half suffice.
_NODES = np.linspace(0, 0.5, 33)
_SHARES = np.array([1, *[2] * 31, 1]) / 64
_RISING = np.unique(np.geomspace(2, 4096, 56).round())  # sp
_FALLING = 1 + np.geomspace(0.25, 4096, 48)  # q
# Spent of the bound, relatively, on float64's rounding here and on reporting it in float32.
_MARGIN = 1e-6


class Cap(NamedTuple):
    """`total_variation` is 0 where the cap is the largest weight, as in exact rejection."""

    log_trials: float  # log M
    log_height: float  # of M over the largest weight, which is the kernel's unit
    total_variation: float
    share_over: float  # bounds the chance that a draw's weight is past the cap

    @property
    def trials(self) -> float:
        return math.exp(self.log_trials) if self.log_trials < 700 else math.inf


def plan_cap(problem: Problem, total_variation: float) -> Cap:
    """For a concrete lattice and σ, whatever the centre. A total variation of 0 is exact."""
    # A still level's factor is the same in all of a centre's trials, so the kernel omits it.
    widths = np.asarray(problem.widths, np.float64)[~np.asarray(problem.is_still)]
    return _least_cap(widths.tobytes(), total_variation)


def capped_trials(problem: Problem, total_variation: float) -> float:
    """About how many Klein trials a draw takes at this total variation. It may be infinite."""
    return plan_cap(problem, total_variation).trials


def log_moments(widths: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Upper bounds on log E[wᵗ], for each power t that is whole or negative."""
    logs = log_level_mass(widths[:, None], _NODES[None], relative=True)

    def log_moment(power: float) -> float:
        largest = logs[:, :1] if power > 0 else logs[:, -1:]
        return power * largest.sum() + np.log(np.exp(power * (logs - largest)) @ _SHARES).sum()

    return np.array([log_moment(power) for power in powers])


@functools.lru_cache(maxsize=32)
def _least_cap(width_bytes: bytes, total_variation: float) -> Cap:
    widths = np.frombuffer(width_bytes)
    with np.errstate(over="ignore", invalid="ignore"):  # at widths so narrow that no cap helps
        log_peak = float(log_level_mass(widths, 0.0, relative=True).sum())
        exact = Cap(log_peak, 0.0, 0.0, 0.0)
        if total_variation == 0:
            return exact
        q, inverse_p = _FALLING[None], 1 - 1 / _FALLING[None]
        s = _RISING[:, None] * inverse_p
        s = np.where(s > 1, s, np.nan)
        log_norms = log_moments(widths, _RISING)[:, None] * inverse_p
        log_norms += log_moments(widths, -_FALLING)[None] / q
        log_factors = scipy.special.xlogy(s - 1, s - 1) - scipy.special.xlogy(s, s)
        log_caps = (log_factors + log_norms - math.log(total_variation) + _MARGIN) / (s - 1)
    is_lower = log_caps < log_peak
    if not is_lower.any():
        return exact
    # The mean weight is 1, so a cap below that would save no trials.
    log_cap = max(float(log_caps[is_lower].min()), 0.0)
    if log_cap >= log_peak:
        return exact
    log_share = min((log_norms - (s - 1) * log_cap)[is_lower].min() + _MARGIN, 0.0)
    return Cap(log_cap, log_cap - log_peak, total_variation, math.exp(log_share))
