"""Judging a run, and handing it to ArviZ."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxlgs.convergence.witness import Witness
from jaxlgs.core.checks import import_optional
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.rejection.exact import sample
from jaxlgs.runner.run import Run

FEWEST_DRAWS = 4
# A chain that never moved counts as stuck if chains typically moved at least this often.
_TYPICAL_MOVES = 20
_COEFFICIENTS, _VALUES, _DRAWS = 16, 100_000, 10_000
_CHECK_DRAWS, _CHECK_VALUES = 1000, 2**22
# Missing this share of the mass is a trap, unless luck could explain it.
_NOTICEABLE_SHARE, _LOG_LUCK = 0.01, math.log(1e-6)


class Diagnostics(NamedTuple):
    """R-hat and the effective sample size of each coefficient, and which chains are stuck.

    `is_constant` marks a coefficient with one value in every draw, which at small σ can be right.
    Where the agreement of the chains proves nothing, R-hat is infinite and the sample size is 1.
    """

    r_hat: np.ndarray
    effective_sample_size: np.ndarray
    is_constant: np.ndarray
    is_stuck: np.ndarray


def diagnose(run: Run | Any, target: LatticeGaussian | None = None) -> Diagnostics:
    """Rank-normalised split R-hat and bulk ESS from ArviZ, for a run or its (chain, draw, n) array.

    Chains that share a start can agree because they share a trap. So where they never move along
    some direction, exact draws decide whether they should have, and if those cost too much the
    chains get no credit there. An array, or a run returned from jit, needs `target` for that check.
    Without it, an array is trusted unless every coefficient is constant.

    >>> algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.6))
    >>> run = lgs.run_chains(jax.random.key(0), algorithm, num_chains=8, num_draws=500)
    >>> bool(lgs.diagnose(run).r_hat.max() < 1.02)
    True
    """
    positions = np.asarray(run.positions if isinstance(run, Run) else run)
    if positions.ndim != 3 or positions.shape[1] < FEWEST_DRAWS:
        raise Refusal(
            f"diagnostics need positions of shape (chain, draw, n) with at least {FEWEST_DRAWS} "
            f"draws, not {positions.shape}",
            "keep more draws",
        )
    verdict = _compare_chains(positions)
    if target is None and not isinstance(run, Run) and not verdict.is_constant.all():
        return verdict
    source = target if target is not None else getattr(run, "_witness", None)
    rows = positions.reshape(-1, positions.shape[2])
    return _discounted(verdict, find_trap(rows, source))


class Trap(NamedTuple):
    """The coefficients on which agreement proves nothing, and the mass missed, if that is known."""

    coefficients: np.ndarray
    share: float | None


def find_trap(rows: np.ndarray, source: LatticeGaussian | Witness | None) -> Trap:
    """Whether exact draws leave the flat that holds all these positions, in any direction."""
    is_constant, nowhere = (rows == rows[0]).all(axis=0), np.zeros(rows.shape[1], bool)
    normals = _still_directions(rows, is_constant)
    if not len(normals):
        return Trap(nowhere, 0.0)
    if (exact := _exact_draws(source)) is None:
        return Trap((np.abs(normals) > 1e-6).any(axis=0), None)
    leaves = np.abs((exact - rows[0]).astype(float) @ normals.T @ normals) > 1e-6
    share = leaves.any(axis=1).mean()
    if share <= _NOTICEABLE_SHARE or (-share * len(rows) > _LOG_LUCK and share < 0.99):
        return Trap(nowhere, 0.0)
    return Trap(leaves.mean(axis=0) >= leaves.mean(axis=0).max() / 100, float(share))


def _still_directions(rows: np.ndarray, is_constant: np.ndarray) -> np.ndarray:
    """Orthonormal rows along which no position differs from the first."""
    n = rows.shape[1]
    axes = np.eye(n)[is_constant]
    if len(rows) < 4 * n or is_constant.all():  # so few points lie in a flat anyway
        return axes
    triangle = np.zeros((0, n - len(axes)))
    for block in np.array_split(rows, 1 + rows.size // _CHECK_VALUES):
        steps = (block - rows[0])[:, ~is_constant].astype(float)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, steps]), mode="r"))
        if not len(normals := scipy.linalg.null_space(triangle, rcond=1e-12).T):
            return axes
    return np.vstack([axes, normals @ np.eye(n)[~is_constant]])


def _exact_draws(source: LatticeGaussian | Witness | None) -> np.ndarray | None:
    try:
        if isinstance(source, Witness):
            return source.draw(jax.random.key(0), _CHECK_DRAWS)
        if source is not None:
            return np.asarray(sample(jax.random.key(0), source, _CHECK_DRAWS).coefficients)
    except BudgetError:
        pass
    return None


def _discounted(verdict: Diagnostics, trap: Trap) -> Diagnostics:
    r_hat, size, is_constant, is_stuck = verdict
    is_trapped = bool(trap.share) or (trap.share is None and bool(is_constant.all()))
    r_hat, size = np.where(trap.coefficients, np.inf, r_hat), np.where(trap.coefficients, 1.0, size)
    return Diagnostics(r_hat, size, is_constant, is_stuck | is_trapped)


def _compare_chains(positions: np.ndarray) -> Diagnostics:
    from arviz_stats.base import array_stats  # slow to import, and only needed here

    chains, draws, _ = positions.shape
    changes = positions[:, 1:] != positions[:, :-1]
    is_constant = (positions == positions[0, 0]).all(axis=(0, 1))
    varies_within = changes.any(axis=(0, 1))
    r_hat = np.where(is_constant, 1.0, np.inf)
    size = np.where(is_constant, float(chains * draws), float(chains))

    values = (positions - positions[0, 0]).astype(float).transpose(2, 0, 1)[varies_within]
    if chains == 1:  # R-hat compares chains, so a single one stands in as its two halves
        values = values[..., : draws // 2 * 2].reshape(len(values), 2, draws // 2)
    if len(values):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            # Folding two equally likely values leaves a constant, whose R-hat is NaN.
            bulk, tail = (array_stats.rhat(values, method=name) for name in ("z_scale", "folded"))
            r_hat[varies_within] = np.nan_to_num(np.fmax(bulk, tail), nan=1.0, posinf=np.inf)
            size[varies_within] = np.nan_to_num(array_stats.ess(values), nan=chains)

    moves = changes.any(axis=2).sum(axis=1)
    is_stuck = (moves == 0) & (
        (moves.mean() >= _TYPICAL_MOVES) | (not varies_within.any() and not is_constant.all())
    )
    return Diagnostics(r_hat, size, is_constant, is_stuck)


def diagnose_corner(rows: np.ndarray, chains: int, trap: Trap) -> Diagnostics:
    """Judges a corner of many rows, in draw order, since diagnostics sort their input."""
    draws, n = min(len(rows) // chains, _DRAWS), rows.shape[1]
    corner = rows[: draws * chains].reshape(draws, chains, n)[:, : _VALUES // draws].swapaxes(0, 1)
    columns = np.unique(np.linspace(0, n - 1, _COEFFICIENTS).round().astype(int))
    columns = np.union1d(columns, np.flatnonzero(trap.coefficients)[:1])
    verdict = _compare_chains(corner[..., columns])
    size = verdict.effective_sample_size * len(rows) / (len(corner) * draws)
    shown = trap._replace(coefficients=trap.coefficients[columns])
    return _discounted(verdict._replace(effective_sample_size=size), shown)


def to_arviz(run: Run, target: LatticeGaussian | None = None) -> Any:
    """The run as ArviZ data (0.x or 1.x), with `coefficients`, and `points` if given the target.

    >>> algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.6))
    >>> run = lgs.run_chains(jax.random.key(0), algorithm, num_chains=4, num_draws=50)
    >>> lgs.to_arviz(run).posterior["coefficients"].dims
    ('chain', 'draw', 'basis_vector')
    """
    arviz = import_optional("arviz", "arviz")
    if not run.positions.size:
        raise Refusal("this run kept no draws", "run it with keep_draws=True")
    posterior = {"coefficients": np.asarray(run.positions)}
    dims = {"coefficients": ["basis_vector"]}
    if target is not None:
        posterior["points"] = np.asarray(target.points(run.positions))
        dims["points"] = ["coordinate"]
    with warnings.catch_warnings():
        # More chains than draws is usual here, and not the swapped axes that ArviZ suspects.
        warnings.filterwarnings("ignore", message=".*(More chains|Found chain dimension).*")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, dims=dims)
        return arviz.from_dict({"posterior": posterior}, dims=dims)
