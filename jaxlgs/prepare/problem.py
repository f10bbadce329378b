"""The prepare step: a target is checked, whitened, reduced, placed and planned, once."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, integer_dtype, is_float32, matmul, namespace
from jaxlgs.core.tracing import is_traced, known_or, without_derivatives
from jaxlgs.distribution import Form
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.exact import quotients
from jaxlgs.lattices.frame import Center, Frame, Placement
from jaxlgs.prepare.plan import PLAIN_SKEW, KleinPlan, plan_levels, reach, skew

# A smaller gain in δ does not pay for converting the draws back to the caller's basis.
_LOG_WORTHWHILE_GAIN = math.log(1.5)
# Rounding alone couples a vector this much longer to the levels that are drawn before it.
_LOPSIDED = 100.0


@dataclasses.dataclass(frozen=True)
class Problem:
    """What samplers, estimators and decoders take. The placement has one centre, or a row each."""

    frame: Frame
    placement: Placement
    widths: AnyArray  # σᵢ
    shift: Center | None = None
    center: Any = None  # the `Center` that was placed, if it is known

    @property
    def sigma(self) -> AnyArray:
        return self.widths[0] * self.frame.levels.norms[0]

    @functools.cached_property
    def plan(self) -> KleinPlan:
        """Of a batch, round the origin: each sweep brings its own offsets."""
        offset = self.placement.offset
        offset = offset if offset.ndim == 1 else np.zeros(offset.shape[1])
        return plan_levels(self.frame.levels, self.widths, offset)

    @functools.cached_property
    def is_still(self) -> AnyArray:
        """The levels whose centre no draw moves, so that their factor is the same in all."""
        levels, widths = without_derivatives((self.frame.levels, self.widths))
        coupling = abs(namespace(levels.coupling).triu(levels.coupling, 1))
        drift = matmul(coupling, reach(levels.inverse_coupling, widths))
        return drift <= (1e-7 if is_float32() else 1e-10) * widths**2

    @property
    def free_prefix(self) -> AnyArray:
        """The kernel's prefix that fixes no step, and spares rejection the still levels."""
        return namespace(self.is_still).where(self.is_still, np.inf, np.nan)

    @property
    def log_babai(self) -> AnyArray:
        """The logarithm of the term of Babai's point, within the span."""
        return -((self.placement.offset / self.widths) ** 2).sum() / 2

    def anchor(self) -> tuple[AnyArray, AnyArray]:
        """Babai's point in the caller's basis, and whether the draws round it fit the integers."""
        frame = self.frame
        spread = frame.levels.inverse_coupling
        if frame.transform is not None:
            spread = matmul(quotients(frame.transform), spread)
        anchor = frame.in_given_basis(self.placement.anchor)
        steps = reach(spread, self.widths)
        if anchor.ndim > 1 and not is_traced(anchor, steps):  # the extremes speak for all rows
            extremes = np.stack([anchor.min(axis=0), anchor.max(axis=0)])
            checks.device_integers(extremes, "the coefficients", steps)
            return anchor.astype(integer_dtype(), copy=False), np.ones(len(anchor), bool)
        anchor, fits = checks.device_integers(anchor, "the coefficients", steps)
        return anchor, fits.all(axis=-1)

    def anchored_plan(self) -> KleinPlan:
        """For chains, whose states are coefficients and not steps."""
        plan, (anchor, fits) = self.plan, self.anchor()
        return plan._replace(anchor=anchor, is_valid=plan.is_valid & fits)

    def at_sigma(self, sigma: AnyArray) -> "Problem":
        return dataclasses.replace(self, widths=sigma / self.frame.levels.norms)

    def row(self, index: int) -> "Problem":
        center = jax.tree.map(lambda rows: rows[index], self.center)
        return dataclasses.replace(self, placement=self.frame.place(center), center=center)

    def on(self, frame: Frame) -> "Problem":
        """The same target on another basis."""
        return prepare(Form(frame, self.sigma, self.center, self.shift))


def prepare(form: Form, *, may_reduce: bool = False) -> Problem:
    """On the basis as given, unless `may_reduce` and a reduced one serves better."""
    frame = _better_frame(form.frame, form.sigma) if may_reduce else form.frame
    widths = form.sigma / frame.levels.norms
    place = frame.place if form.center.value.ndim == 1 else frame.place_rows
    return Problem(frame, place(form.center), widths, form.shift, form.center)


def _better_frame(given: Frame, sigma: AnyArray) -> Frame:
    """The reduced basis if it has the larger δ, or if the given one is skewed or lopsided."""
    if is_traced(given.levels):
        return given
    reduced = given.reduced()
    before, after = (log_peak_mass(sigma / each.levels.norms).sum() for each in (given, reduced))
    is_as_good = known_or(before - after < _LOG_WORTHWHILE_GAIN, False)
    is_lopsided = (np.maximum.accumulate(given.levels.norms) > _LOPSIDED * given.levels.norms).any()
    return given if is_as_good and not is_lopsided and skew(given.levels) < PLAIN_SKEW else reduced
