"""δ of any concrete basis over a grid of widths, each by the cheapest route that is good enough."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlgs.convergence.delta import log_delta
from jaxlgs.core import checks
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.core.streams import key_words
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import Form
from jaxlgs.integers.normalizer import log_peak_mass
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.particles.estimate import FEWEST_PARTICLES, estimate_over_babai
from jaxlgs.particles.known import find_points, tally
from jaxlgs.prepare.problem import prepare
from jaxlgs.theta.closed import has_closed_form
from jaxlgs.theta.planning import MAX_TERMS
from jaxlgs.theta.profile import along_sigma, log_delta_floors
from jaxlgs.theta.routes import RTOL, SMALL, automatic_series

BRACKET, ESTIMATE = "bracket", "estimate"
_END_SHARE = 50  # each end of a grid whose middle is too dear gets this part of the budget
_PARTICLE_LEVELS, _PARTICLE_RANGE = 2**21, (2048, 32768)
_ROUNDING = 64 * np.finfo(float).eps


class DeltaCurve(NamedTuple):
    """NumPy arrays in float64, with the shape of the grid."""

    sigma: np.ndarray
    log_delta: np.ndarray  # the best value
    lower: np.ndarray  # proved bounds
    upper: np.ndarray
    standard_error: np.ndarray  # 0 where certified, and infinite where only the bounds are known
    route: np.ndarray


def delta_curve(
    key: jax.Array,
    lattice: Lattice,
    sigmas: Any,
    center: Any = None,
    *,
    rtol: float = RTOL,
    max_terms: int = MAX_TERMS,
    num_particles: int | None = None,
    progress: bool = True,
) -> DeltaCurve:
    """log δ at each of `sigmas`, with proved bounds, for a concrete basis of any dimension.

    A value is certified to `rtol` if a route of `log_delta` or a search for near points can do
    that. The others are estimated by particles, in one compiled program, whose progress shows on
    stderr once it proves slow. Where the estimate cannot be trusted, the route is "bracket": use
    `lower` and `upper`, as `log_delta` is then only a guess between them.

    >>> curve = lgs.delta_curve(jax.random.key(0), lgs.named_lattice("E8"), [0.3, 0.4])
    >>> np.exp(-curve.log_delta).round(3).tolist(), curve.route.tolist()
    ([1.572, 2.259], ['closed form', 'closed form'])
    """
    require_concrete("delta_curve", key, lattice, sigmas, center)
    words, point = key_words(key), Center.single(lattice, center)
    given = np.asarray(checks.positive_array(sigmas, "sigmas"), np.float64)
    rtol, max_terms = float(checks.probability(rtol, "rtol")), checks.count(max_terms, "max_terms")
    if num_particles is None:
        num_particles = int(np.clip(_PARTICLE_LEVELS // lattice.dimension, *_PARTICLE_RANGE))
    num_particles = checks.count(num_particles, "num_particles", minimum=FEWEST_PARTICLES)
    grid, order = np.unique(given, return_inverse=True)
    with jax.core.eval_context():
        scan = _Scan(lattice, point, grid, rtol)
        with jax.enable_x64(True):
            scan.by_series(max_terms)
        scan.by_search(words, num_particles, progress)
    columns = (*scan.curve[:-1], scan.curve.route.astype(str))
    return DeltaCurve(*(column[order.ravel()].reshape(given.shape) for column in columns))


class _Scan:
    """A curve at ascending widths, which starts as the profile's brackets and is narrowed."""

    def __init__(self, lattice: Lattice, center: Center, sigma: np.ndarray, rtol: float) -> None:
        self.lattice, self.center, self.rtol = lattice, center, rtol
        self.frame, size = Frame.of(lattice), len(sigma)
        unknown = (np.full(size, value) for value in (-np.inf, -np.inf, 0.0, np.inf))
        self.curve = DeltaCurve._make([sigma, *unknown, np.full(size, BRACKET, object)])
        if lattice.dimension > SMALL and not has_closed_form(lattice, center):
            floors = log_delta_floors(self.frame, center, sigma)
            self._narrow(self._open(), floors, 0.0, "profile bound")

    def _open(self) -> np.ndarray:
        return np.flatnonzero(self.curve.standard_error > 0)

    def _narrow(self, rows: np.ndarray, lower: Any, upper: Any, route: str) -> None:
        curve = self.curve
        curve.upper[rows] = upper = np.fmin(curve.upper[rows], upper)
        curve.lower[rows] = lower = np.minimum(np.fmax(curve.lower[rows], lower), upper)
        curve.log_delta[rows] = lower
        settled = rows[lower >= upper * (1 + 4 * _ROUNDING) - self.rtol]
        curve.standard_error[settled], curve.route[settled] = 0, route

    def by_series(self, max_terms: int) -> None:
        """One series for all, or else as far in from each end as quick ones reach."""
        with contextlib.suppress(BudgetError):
            return self._sum(self._open(), max_terms)
        for direction in (1, -1):
            rows = self._open()[::direction]
            step = (len(rows) + 1) // 2
            while step and len(rows):
                try:
                    self._sum(rows[:step], max(max_terms // _END_SHARE, 1))
                    rows = rows[step:]
                except BudgetError:
                    step = min(step, len(rows)) // 2

    def _sum(self, rows: np.ndarray, max_terms: int) -> None:
        if not len(rows):
            return
        lattice, center, curve = self.lattice, self.center, self.curve
        sigma = curve.sigma[rows]
        series = automatic_series(lattice, center, sigma, rtol=self.rtol, max_terms=max_terms)
        if series.route != "closed form":  # one shape, and so one compiled program, for all parts
            sigma = np.pad(sigma, (0, -len(sigma) % 8), mode="edge")
        value = np.asarray(log_delta(lattice, sigma, center.value, series))[: len(rows)]
        margin = float(series.error_bound) + _ROUNDING * lattice.dimension
        self._narrow(rows, value * (1 + _ROUNDING) - margin, value * (1 - _ROUNDING) + margin, "")
        curve.log_delta[rows] = np.clip(value, curve.lower[rows], curve.upper[rows])
        curve.standard_error[rows], curve.route[rows] = 0, series.route

    def by_search(self, words: jax.Array, num_particles: int, progress: bool) -> None:
        """Bounds from the near points of a reduced basis, and estimates where those stay wide."""
        rows, curve = self._open(), self.curve
        if not len(rows):
            return
        sigma = curve.sigma[rows]
        problem = prepare(Form(self.frame, np.median(sigma), self.center), may_reduce=True)
        beam, problems = find_points(problem), [problem.at_sigma(each) for each in sigma]
        peaks = _log_peaks(self.frame, sigma)
        with np.errstate(all="ignore"):
            # What turns a mass over Babai's term into δ.
            shifts = np.array([each.log_babai for each in problems]) - peaks
            known, unknown, _, _, envelope = np.array([tally(each, beam) for each in problems]).T
            floors = log_delta_floors(problem.frame, self.center, sigma)
            lower = np.fmax(known + shifts, floors + _log_peaks(problem.frame, sigma) - peaks)
            upper = np.fmin(np.logaddexp(known, unknown), envelope) + shifts
            margin = _ROUNDING * np.nan_to_num(abs(shifts) + abs(peaks), posinf=0)
            self._narrow(rows, lower - margin, upper + margin, "near points")

        (left,) = np.nonzero(curve.standard_error[rows])
        if not len(left):
            return
        try:
            wide = [problems[index] for index in left]
            estimate = estimate_over_babai(words, wide, beam, num_particles, progress)
        except Refusal:  # Klein's sweep cannot run on this basis, but the brackets stand
            return
        rows, (value, error) = rows[left], np.array(estimate, np.float64)
        error += 4 * np.finfo(estimate.value.dtype).eps * (1 + abs(value))
        lower, upper = curve.lower[rows], curve.upper[rows]
        curve.log_delta[rows] = np.fmin(np.fmax(value + shifts[left], lower), upper)
        is_trusted = np.isfinite(error)
        curve.standard_error[rows] = np.where(is_trusted, np.fmin(error, upper - lower), math.inf)
        curve.route[rows[is_trusted]] = ESTIMATE


def _log_peaks(frame: Frame, sigma: np.ndarray) -> np.ndarray:
    return along_sigma(lambda widths: log_peak_mass(widths).sum(axis=1), sigma, frame.levels.norms)
