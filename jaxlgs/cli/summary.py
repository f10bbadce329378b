"""What `jaxlgs sample` says about its draws."""

import argparse
import contextlib
from pathlib import Path

import jax
import numpy as np

from jaxlgs.cli import inputs, outputs, plots
from jaxlgs.cli.checkpoint import Checkpoint
from jaxlgs.cli.outputs import show, warn
from jaxlgs.convergence.burn_in import klein_bias
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.runner.diagnostics import FEWEST_DRAWS, diagnose
from jaxlgs.samplers.exact import sample

# Diagnostics sort their input, so they see a corner of a large run.
_COEFFICIENTS, _VALUES, _DRAWS = 16, 100_000, 10_000
_SUMMARISED_VALUES = 2**22
_NOTICEABLE_BIAS = 1e-3
_LARGE_R_HAT = 1.1
_CHECK_DRAWS = 1000
_REMEDY = "raise --thin, or use --method exact"


def report(
    arguments: argparse.Namespace,
    loaded: inputs.Loaded,
    target: LatticeGaussian,
    anchor: np.ndarray,
    steps: np.ndarray,
    progress: Checkpoint,
    lines: dict[str, str],
    plot: Path | None,
) -> None:
    sigma, n = float(target.sigma), target.lattice.dimension
    width = f"σ = {sigma:.6g}, s = {sigma * SQRT_2PI:.6g}"
    for label, text in {"lattice": loaded.describe(), "width": width, **lines}.items():
        show(label, text)
    if arguments.method == "exact":
        show("trials", f"{progress.totals['trials'] / progress.totals['draws']:.3g} a draw")
    elif arguments.method != "klein":
        _show_chains(steps, target, arguments, progress)
    elif (bias := klein_bias(target)) > _NOTICEABLE_BIAS:
        warn(
            f"klein is biased at this σ: its total variation from the target is about {bias:.2g}; "
            "use --method exact"
        )
    differences = steps[-max(_SUMMARISED_VALUES // n, 1) :] @ target.lattice.basis.T - target.center
    show(
        "distance",
        f"mean ‖v − c‖² = {(differences**2).sum(axis=1).mean():.6g}; nσ² = {n * sigma**2:.6g}",
    )
    if arguments.output:
        show(
            "wrote",
            f"{arguments.output} ({'coefficients' if arguments.coefficients else 'points'})",
        )
    else:
        first = outputs.rows_for(loaded, anchor, np.asarray(steps[:3]), arguments.coefficients)
        for label, row in zip(("first draws", "", ""), first.tolist(), strict=False):
            cells = [
                f"{value:.10g}" if isinstance(value, float) else str(value) for value in row[:32]
            ]
            show(label, " ".join(cells) + " …" * (len(row) > len(cells)))
    if plot:
        plots.plot_draws(plot, f"{loaded.label}, {width}, {arguments.method}", differences)
        show("wrote", str(plot))


def _show_chains(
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
