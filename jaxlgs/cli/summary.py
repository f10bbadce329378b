"""What `jaxlgs sample` says about its draws."""

import argparse
import contextlib

import jax
import numpy as np

from jaxlgs.cli.checkpoint import Checkpoint
from jaxlgs.cli.outputs import show, warn
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.runner.diagnostics import FEWEST_DRAWS, diagnose
from jaxlgs.samplers.exact import sample

# Diagnostics sort their input, so they see a corner of a large run.
_COEFFICIENTS, _VALUES, _DRAWS = 16, 100_000, 10_000
_LARGE_R_HAT = 1.1
_CHECK_DRAWS = 1000
_REMEDY = "raise --thin, or use --method exact"


def show_chains(
    steps: np.ndarray, target: LatticeGaussian, arguments: argparse.Namespace, progress: Checkpoint
) -> None:
    accepted, moved = (progress.totals[name] / progress.num_moves for name in ("accepted", "moved"))
    show("moves", f"{accepted:.1%} accepted; {moved:.1%} moved the chain")
    chains, n = arguments.chains, steps.shape[1]
    draws = min(len(steps) // chains, _DRAWS)
    if moved == 0:
        _warn_if_wrongly_still(steps[0], target)
    if draws < FEWEST_DRAWS:
        show("R-hat", f"needs {FEWEST_DRAWS} draws a chain; raise --samples or lower --chains")
        return
    positions = (
        steps[: draws * chains].reshape(draws, chains, n)[:, : _VALUES // draws].swapaxes(0, 1)
    )
    columns = np.unique(np.linspace(0, n - 1, _COEFFICIENTS).round().astype(int))
    verdict = diagnose(positions[..., columns])
    size = verdict.effective_sample_size.min() * len(steps) / (len(positions) * draws)
    scope = f"worst of {len(columns)} coefficients"
    if verdict.is_constant.any():
        scope += f", {verdict.is_constant.sum()} of them constant"
    show("R-hat", f"{verdict.r_hat.max():.3f}; effective sample size {size:,.0f} ({scope})")
    if verdict.is_stuck.any():
        warn(f"{verdict.is_stuck.sum()} of {len(positions)} chains look stuck; {_REMEDY}")
    elif verdict.r_hat.max() > _LARGE_R_HAT:
        warn(f"the chains disagree, so they are stuck or too short; {_REMEDY}")


def _warn_if_wrongly_still(position: np.ndarray, target: LatticeGaussian) -> None:
    """Never moving is right where one point holds all the mass, and exact draws can tell."""
    with contextlib.suppress(ValueError):
        exact = np.asarray(sample(jax.random.key(0), target, _CHECK_DRAWS).coefficients)
        if (exact == position).all(axis=1).mean() > 0.99:
            return
    warn("no chain ever moved, so they are stuck; widen --proposal-sigma, or use --method exact")
