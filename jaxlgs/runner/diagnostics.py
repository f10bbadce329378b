"""Judging a run, and handing it to ArviZ."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlgs.core.checks import import_optional
from jaxlgs.core.errors import Refusal
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.rejection.exact import sample
from jaxlgs.runner.run import Run

FEWEST_DRAWS = 4
# A chain that never moved counts as stuck if chains typically moved at least this often.
_TYPICAL_MOVES = 20
_COEFFICIENTS, _VALUES, _DRAWS = 16, 100_000, 10_000
_CHECK_DRAWS = 1000


class Diagnostics(NamedTuple):
    """R-hat and the effective sample size of each coefficient, and which chains are stuck.

    A coefficient with one value in every draw has R-hat 1 and the full sample size, since at small
    σ that can be right. `is_constant` marks it; if all are constant, check with `sample`.
    """

    r_hat: np.ndarray
    effective_sample_size: np.ndarray
    is_constant: np.ndarray
    is_stuck: np.ndarray


def diagnose(run: Run | Any) -> Diagnostics:
    """Rank-normalised split R-hat and bulk ESS from ArviZ, for a run or its (chain, draw, n) array.

    >>> algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("D4"), sigma=0.6))
    >>> run = lgs.run_chains(jax.random.key(0), algorithm, num_chains=8, num_draws=500)
    >>> bool(lgs.diagnose(run).r_hat.max() < 1.02)
    True
    """
    from arviz_stats.base import array_stats  # slow to import, and only needed here

    positions = np.asarray(run.positions if isinstance(run, Run) else run)
    if positions.ndim != 3 or positions.shape[1] < FEWEST_DRAWS:
        raise Refusal(
            f"diagnostics need positions of shape (chain, draw, n) with at least {FEWEST_DRAWS} "
            f"draws, not {positions.shape}",
            "keep more draws",
        )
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


def diagnose_corner(rows: np.ndarray, chains: int) -> Diagnostics:
    """Judges a corner of many rows, in draw order, since diagnostics sort their input."""
    draws, n = min(len(rows) // chains, _DRAWS), rows.shape[1]
    corner = rows[: draws * chains].reshape(draws, chains, n)[:, : _VALUES // draws].swapaxes(0, 1)
    columns = np.unique(np.linspace(0, n - 1, _COEFFICIENTS).round().astype(int))
    verdict = diagnose(corner[..., columns])
    size = verdict.effective_sample_size * len(rows) / (len(corner) * draws)
    return verdict._replace(effective_sample_size=size)


def is_rightly_still(position: np.ndarray, target: LatticeGaussian) -> bool:
    """Never moving is right where one point holds all the mass, and exact draws can tell."""
    try:
        exact = np.asarray(sample(jax.random.key(0), target, _CHECK_DRAWS).coefficients)
    except Refusal:
        return False
    return (exact == position).all(axis=1).mean() > 0.99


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
