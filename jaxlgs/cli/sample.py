"""`jaxlgs sample`."""

import argparse
import functools
import sys
from pathlib import Path

import jax
import numpy as np

from jaxlgs.cli import inputs
from jaxlgs.convergence.burn_in import klein_bias
from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI, ceil_divide, fits_floats, is_float32
from jaxlgs.jobs.job import Job
from jaxlgs.jobs.methods import METHODS, Settings
from jaxlgs.lattices.frame import Center
from jaxlgs.plots import plot_draws
from jaxlgs.runner.diagnostics import FEWEST_DRAWS, diagnose_corner, find_trap

_SUMMARISED_VALUES = 2**22
_NOTICEABLE_BIAS = 1e-3
_LARGE_R_HAT = 1.1
_RESUMABLE = "interrupted; run the same command again to resume"
_REMEDY = "raise --thin, or use --method exact"


def _settings(arguments: argparse.Namespace) -> Settings:
    samples = checks.count(arguments.samples, "--samples")
    inputs.seed_from(arguments)
    values = {name: getattr(arguments, name) for name in Settings._fields}
    given = {name: value for name, value in values.items() if value is not None}
    settings = Settings(**given)
    for name, value in given.items():
        if any(name in method.options for method in METHODS.values()):
            flag = "--" + name.replace("_", "-")
            if isinstance(value, int):
                checks.count(value, flag, minimum=0 if name == "burn_in" else 1)
            if not settings.uses(name):
                _warn(f"{flag} has no effect with --method {settings.method}")
    chains = arguments.chains or int(np.clip(samples // 100, 1, 4096))
    return settings._replace(chains=min(chains, samples))


def run(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)
    output, plot = inputs.destinations_from(arguments, [arguments.lattice])
    sigma = float(np.asarray(inputs.sigma_from(arguments)))
    reduce = False if settings.method == "klein" else None
    loaded = inputs.lattice_from(arguments.lattice, arguments, reduce)
    with jax.enable_x64(not (is_float32() and fits_floats(loaded.lattice.basis))):
        center = Center.single(loaded.lattice, inputs.centers_from(arguments, loaded.target))
        if arguments.center is None and loaded.target is not None:
            _show("centre", f"the target in {loaded.label}")
        job = Job(loaded, sigma, center, settings, output)
        if job.progress.num_chunks:
            done = job.progress.num_rows
            _show("resuming", f"from {job.checkpoint}, with {done:,} draws done")
        try:
            job.run(arguments.coefficients, functools.partial(_report, arguments, job, plot=plot))
        except KeyboardInterrupt:
            if job.checkpoint and job.checkpoint.exists():
                raise KeyboardInterrupt(_RESUMABLE) from None
            raise


def _show(label: str, text: str) -> None:
    print(f"{label:<12}{text}")


def _warn(text: str) -> None:
    print(f"jaxlgs: warning: {text}", file=sys.stderr)


def _report(
    arguments: argparse.Namespace, job: Job, steps: np.ndarray, seconds: float, plot: Path | None
) -> None:
    settings, target, totals = job.settings, job.target, job.progress.totals
    method, sigma, n = settings.method, float(target.sigma), target.lattice.dimension
    width = f"σ = {sigma:.6g}, s = {sigma * SQRT_2PI:.6g}"
    _show("lattice", job.loaded.describe())
    _show("width", width)
    if settings.uses("chains"):
        shape = f"{settings.chains:,} chains of {ceil_divide(len(steps), settings.chains):,} draws"
        _show("method", f"{method}, {shape}, thin {settings.thin}")
        _show("burn-in", f"{job.progress.burn_in:,} moves, {job.burn_in_reason}")
    else:
        _show("method", f"{method}, independent draws" + " from Klein's law" * (method == "klein"))
    _show("draws", f"{len(steps):,} in {seconds:.1f} s, compiling included")
    if settings.uses("chains"):
        _show_chains(job, steps)
    elif method != "klein":
        _show("trials", f"{totals['trials'] / totals['draws']:.3g} a draw")
    elif (bias := klein_bias(target)) > _NOTICEABLE_BIAS:
        _warn(
            f"klein is biased at this σ: its total variation from the target is about {bias:.2g}; "
            "use --method exact"
        )
    differences = steps[-max(_SUMMARISED_VALUES // n, 1) :] @ target.lattice.basis.T - target.center
    mean = (differences**2).sum(axis=1).mean()
    _show("distance", f"mean ‖v − c‖² = {mean:.6g}; nσ² = {n * sigma**2:.6g}")
    if arguments.output:
        kind = "coefficients" if arguments.coefficients else "points"
        _show("wrote", f"{arguments.output} ({kind})")
    else:
        first = job.loaded.rows(job.anchor, np.asarray(steps[:3]), arguments.coefficients)
        for label, row in zip(("first draws", "", ""), first.tolist(), strict=False):
            cells = [f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in row[:32]]
            _show(label, " ".join(cells) + " …" * (len(row) > len(cells)))
    if plot:
        plot_draws(plot, f"{job.loaded.label}, {width}, {method}", differences)
        _show("wrote", str(plot))


def _show_chains(job: Job, steps: np.ndarray) -> None:
    progress, chains = job.progress, job.settings.chains
    accepted, moved = (progress.totals[name] / progress.num_moves for name in ("accepted", "moved"))
    _show("moves", f"{accepted:.1%} accepted; {moved:.1%} moved the chain")
    trap = find_trap(steps, job.target)
    if trap.share is None:
        _warn(
            "the chains never moved along some direction, and exact draws cost too much to tell "
            "whether they are stuck; raise --sigma, or pass --block-size"
        )
    elif trap.share:
        _warn(
            f"the chains are stuck: they miss {trap.share:.0%} of the mass, however well "
            "they agree; use --method exact"
        )
    if len(steps) // chains < FEWEST_DRAWS:
        _show("R-hat", f"needs {FEWEST_DRAWS} draws a chain; raise --samples or lower --chains")
        return
    r_hat, size, is_constant, is_stuck = diagnose_corner(steps, chains, trap)
    scope = f"worst of {len(r_hat)} coefficients"
    if is_constant.any():
        scope += f", {is_constant.sum()} of them constant"
    _show("R-hat", f"{r_hat.max():.3f}; effective sample size {size.min():,.0f} ({scope})")
    if trap.coefficients.any():
        return
    if is_stuck.any():
        _warn(f"{is_stuck.sum()} of {len(is_stuck)} chains look stuck; {_REMEDY}")
    elif r_hat.max() > _LARGE_R_HAT:
        _warn(f"the chains disagree, so they are stuck or too short; {_REMEDY}")
