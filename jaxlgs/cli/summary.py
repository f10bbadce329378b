"""What `jaxlgs sample` says about its draws."""

import argparse
import sys
from pathlib import Path

import numpy as np

from jaxlgs import plots
from jaxlgs.convergence.burn_in import klein_bias
from jaxlgs.core.arrays import SQRT_2PI, ceil_divide
from jaxlgs.jobs.job import Job
from jaxlgs.runner.diagnostics import FEWEST_DRAWS, diagnose_corner, is_rightly_still

_SUMMARISED_VALUES = 2**22
_NOTICEABLE_BIAS = 1e-3
_LARGE_R_HAT = 1.1
_REMEDY = "raise --thin, or use --method exact"


def show(label: str, text: str) -> None:
    print(f"{label:<12}{text}")


def warn(text: str) -> None:
    print(f"jaxlgs: warning: {text}", file=sys.stderr)


def report(
    arguments: argparse.Namespace, job: Job, steps: np.ndarray, seconds: float, plot: Path | None
) -> None:
    settings, target, totals = job.settings, job.target, job.progress.totals
    method, sigma, n = settings.method, float(target.sigma), target.lattice.dimension
    width = f"σ = {sigma:.6g}, s = {sigma * SQRT_2PI:.6g}"
    show("lattice", job.loaded.describe())
    show("width", width)
    if settings.uses("chains"):
        shape = f"{settings.chains:,} chains of {ceil_divide(len(steps), settings.chains):,} draws"
        show("method", f"{method}, {shape}, thin {settings.thin}")
        show("burn-in", f"{job.progress.burn_in:,} moves, {job.burn_in_reason}")
    else:
        show("method", f"{method}, independent draws" + " from Klein's law" * (method == "klein"))
    show("draws", f"{len(steps):,} in {seconds:.1f} s, compiling included")
    if settings.uses("chains"):
        _show_chains(job, steps)
    elif method != "klein":
        show("trials", f"{totals['trials'] / totals['draws']:.3g} a draw")
    elif (bias := klein_bias(target)) > _NOTICEABLE_BIAS:
        warn(
            f"klein is biased at this σ: its total variation from the target is about {bias:.2g}; "
            "use --method exact"
        )
    differences = steps[-max(_SUMMARISED_VALUES // n, 1) :] @ target.lattice.basis.T - target.center
    mean = (differences**2).sum(axis=1).mean()
    show("distance", f"mean ‖v − c‖² = {mean:.6g}; nσ² = {n * sigma**2:.6g}")
    if arguments.output:
        kind = "coefficients" if arguments.coefficients else "points"
        show("wrote", f"{arguments.output} ({kind})")
    else:
        first = job.loaded.rows(job.anchor, np.asarray(steps[:3]), arguments.coefficients)
        for label, row in zip(("first draws", "", ""), first.tolist(), strict=False):
            cells = [f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in row[:32]]
            show(label, " ".join(cells) + " …" * (len(row) > len(cells)))
    if plot:
        plots.plot_draws(plot, f"{job.loaded.label}, {width}, {method}", differences)
        show("wrote", str(plot))


def _show_chains(job: Job, steps: np.ndarray) -> None:
    progress, chains = job.progress, job.settings.chains
    accepted, moved = (progress.totals[name] / progress.num_moves for name in ("accepted", "moved"))
    show("moves", f"{accepted:.1%} accepted; {moved:.1%} moved the chain")
    if moved == 0 and not is_rightly_still(steps[0], job.target):
        warn(
            "no chain ever moved, so they are stuck; widen --proposal-sigma, or use --method exact"
        )
    if len(steps) // chains < FEWEST_DRAWS:
        show("R-hat", f"needs {FEWEST_DRAWS} draws a chain; raise --samples or lower --chains")
        return
    r_hat, size, is_constant, is_stuck = diagnose_corner(steps, chains)
    scope = f"worst of {len(r_hat)} coefficients"
    if is_constant.any():
        scope += f", {is_constant.sum()} of them constant"
    show("R-hat", f"{r_hat.max():.3f}; effective sample size {size.min():,.0f} ({scope})")
    if is_stuck.any():
        warn(f"{is_stuck.sum()} of {len(is_stuck)} chains look stuck; {_REMEDY}")
    elif r_hat.max() > _LARGE_R_HAT:
        warn(f"the chains disagree, so they are stuck or too short; {_REMEDY}")
