"""Draw from the discrete Gaussian over a lattice."""

import argparse

import jax
import numpy as np

from jaxlgs import plots
from jaxlgs.cli import inputs, summary
from jaxlgs.core import checks
from jaxlgs.core.arrays import fits_floats, is_float32
from jaxlgs.jobs.job import BLIND_BURN_IN, Job
from jaxlgs.jobs.methods import METHODS, Settings
from jaxlgs.lattices.frame import Center


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("lattice", help=inputs.LATTICE_HELP)
    inputs.add_width_options(parser, nargs=None)
    inputs.add_center_option(parser, "the centre (default: 0)")
    add("--method", choices=list(METHODS), default="exact", help="default: exact")
    add("--samples", type=int, default=100_000, help="draws in all (default: 100000)")
    inputs.add_draw_options(
        parser, "write the points, a row each, as .npy or .csv; a stopped run resumes"
    )
    inputs.add_plot_option(parser, "a picture", "samples.png")
    add("--float64", action="store_true", help="sample in float64")
    add("--max-trials", type=float, help="exact: the most Klein trials to plan for")
    add = parser.add_argument_group("chains").add_argument
    add("--chains", type=int, help="default: one for each 100 samples, up to 4096")
    add("--burn-in", type=int, help=f"default: from δ for mhk and mtmk, else {BLIND_BURN_IN}")
    add("--thin", type=int, help="moves between draws (default: 1)")
    add("--total-variation", type=float, help="what the burn-in from δ aims for (default: 1e-6)")
    add("--proposal-sigma", type=float, help="mhk, smk: the proposal's width (default: σ)")
    add("--tries", type=int, help="mtmk: candidates a move (default: 8)")
    inputs.add_lattice_options(parser, "for a file, unless the method is klein")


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
                summary.warn(f"{flag} has no effect with --method {settings.method}")
    chains = arguments.chains or int(np.clip(samples // 100, 1, 4096))
    return settings._replace(chains=min(chains, samples))


def run(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)
    output = inputs.output_from(arguments, [arguments.lattice])
    plot = plots.checked_plot(arguments.plot)
    sigma = float(np.asarray(inputs.sigma_from(arguments)))
    reduce = False if settings.method == "klein" else None
    loaded = inputs.lattice_from(arguments.lattice, arguments, reduce)
    with jax.enable_x64(not (is_float32() and fits_floats(loaded.lattice.basis))):
        center = Center.single(loaded.lattice, inputs.centers_from(arguments))
        job = Job(loaded, sigma, center, settings, output)
        if job.progress.num_chunks:
            done = job.progress.num_rows
            summary.show("resuming", f"from {job.checkpoint}, with {done:,} draws done")
        with job.run(arguments.coefficients) as (steps, seconds):
            summary.report(arguments, job, steps, seconds, plot)
