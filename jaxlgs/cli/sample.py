"""Draw from the discrete Gaussian over a lattice."""

import argparse
import hashlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlgs.cli import inputs, outputs, plots, store, summary
from jaxlgs.cli.checkpoint import Checkpoint
from jaxlgs.cli.chunks import Chunk, chain_chunks, independent_chunks
from jaxlgs.cli.outputs import show
from jaxlgs.convergence.burn_in import burn_in_for
from jaxlgs.core import checks
from jaxlgs.core.arrays import ceil_divide, fits_floats, is_float32, real_dtype
from jaxlgs.core.errors import Refusal
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.lattices.exact import ExactMatrix, from_flint, integer_product, to_flint
from jaxlgs.lattices.frame import Center
from jaxlgs.runner.run import MAX_MOVES
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.gibbs import gibbs
from jaxlgs.samplers.mhk import mhk
from jaxlgs.samplers.mtmk import mtmk
from jaxlgs.samplers.smk import smk

_CHAINS = ("mhk", "smk", "gibbs", "mtmk")
# Each option, its default, and the methods that it means something to.
_METHOD_OPTIONS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "chains": (None, _CHAINS),
    "burn_in": (None, _CHAINS),
    "thin": (1, _CHAINS),
    "proposal_sigma": (None, ("mhk", "smk")),
    "total_variation": (1e-6, ("mhk", "mtmk")),
    "tries": (8, ("mtmk",)),
    "max_trials": (None, ("exact",)),
}
_BLIND_BURN_IN = 1000
_LONGEST_AUTOMATIC_BURN_IN = 10**6
_VALUES_AT_ONCE = 2**20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("lattice", help=inputs.LATTICE_HELP)
    inputs.add_width_options(parser, nargs=None)
    inputs.add_center_option(parser, "the centre (default: 0)")
    add("--method", choices=("exact", *_CHAINS, "klein"), default="exact", help="default: exact")
    add("--samples", type=int, default=100_000, help="draws in all (default: 100000)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--output", help="write the points, a row each, as .npy or .csv; a stopped run resumes")
    add("--coefficients", action="store_true", help="give x in the given basis, not the points Bx")
    add(
        "--plot",
        nargs="?",
        const="samples.png",
        metavar="FILE",
        help="draw a picture (default: samples.png)",
    )
    add("--float64", action="store_true", help="sample in float64")
    add("--max-trials", type=float, help="exact: the most Klein trials to plan for")
    add = parser.add_argument_group("chains").add_argument
    add("--chains", type=int, help="default: one for each 100 samples, up to 4096")
    add("--burn-in", type=int, help=f"default: from δ for mhk and mtmk, else {_BLIND_BURN_IN}")
    add("--thin", type=int, help="moves between draws (default: 1)")
    add("--total-variation", type=float, help="what the burn-in from δ aims for (default: 1e-6)")
    add("--proposal-sigma", type=float, help="mhk, smk: the proposal's width (default: σ)")
    add("--tries", type=int, help="mtmk: candidates a move (default: 8)")
    inputs.add_lattice_options(parser, "for a file, unless the method is klein")


def _settle_options(arguments: argparse.Namespace) -> None:
    checks.count(arguments.samples, "--samples")
    for name, (default, methods) in _METHOD_OPTIONS.items():
        flag, value = "--" + name.replace("_", "-"), getattr(arguments, name)
        if value is None:
            setattr(arguments, name, default)
        elif isinstance(value, int):
            checks.count(value, flag, minimum=0 if name == "burn_in" else 1)
        if value is not None and arguments.method not in methods:
            outputs.warn(f"{flag} has no effect with --method {arguments.method}")
    arguments.chains = min(
        arguments.chains or int(np.clip(arguments.samples // 100, 1, 4096)), arguments.samples
    )


def _digest(entries: np.ndarray) -> str:
    exact = ExactMatrix.of(entries)
    return hashlib.sha256(repr((exact.numerators.tolist(), exact.denominator)).encode()).hexdigest()


def _settings(
    arguments: argparse.Namespace, loaded: inputs.Loaded, sigma: float, center: Center
) -> dict[str, Any]:
    names = ("method", "samples", "seed", "layout", "reduce", "block_size", *_METHOD_OPTIONS)
    return {
        "lattice": loaded.label.upper() if loaded.given is None else _digest(loaded.given),
        "center": _digest(center.value),
        "sigma": sigma,
        "dtype": real_dtype().name,
        **{name: getattr(arguments, name) for name in names if name != "max_trials"},
    }


def _on_stored_basis(loaded: inputs.Loaded, stored: list[list[int]] | None) -> inputs.Loaded:
    """Another release of LLL may choose another basis, and the stored draws need their own."""
    identity = np.eye(loaded.lattice.dimension, dtype=int)
    now = identity if loaded.transform is None else loaded.transform
    then = identity if stored is None else np.array(stored, dtype=object)
    if np.array_equal(now, then):
        return loaded
    change = integer_product(from_flint(to_flint(now).inv().numer_denom()[0]), then)
    return loaded._replace(lattice=loaded.lattice.change_basis(change), transform=then)


def _chain(target: LatticeGaussian, arguments: argparse.Namespace) -> Chain:
    if arguments.method == "gibbs":
        return gibbs(target)
    if arguments.method == "mtmk":
        return mtmk(target, arguments.tries)
    return (mhk if arguments.method == "mhk" else smk)(target, arguments.proposal_sigma)


def _burn_in(algorithm: Chain, arguments: argparse.Namespace) -> tuple[int, str]:
    if arguments.burn_in is not None:
        return arguments.burn_in, "as given"
    if arguments.method in ("smk", "gibbs"):
        return _BLIND_BURN_IN, "a default, with no guarantee"
    moves, delta = burn_in_for(algorithm, arguments.total_variation)
    reason = f"1/δ = {np.exp(-delta.value):.4g}, {delta.source}"
    if moves > _LONGEST_AUTOMATIC_BURN_IN:
        raise Refusal(
            f"the burn-in would be {moves:,} moves ({reason})",
            "use --method exact, or insist with --burn-in",
        )
    return moves, f"chosen for total variation {arguments.total_variation:g} from {reason}"


def _plan_chunks(
    target: LatticeGaussian, arguments: argparse.Namespace, progress: Checkpoint
) -> tuple[Iterator[Chunk], dict[str, str]]:
    """The chunks to come, and lines for the summary."""
    key = jax.random.key(np.uint32(inputs.seed_from(arguments)))
    if arguments.method not in _CHAINS:
        kind = "independent draws" + (" from Klein's law" if arguments.method == "klein" else "")
        return independent_chunks(key, target, arguments, progress), {
            "method": f"{arguments.method}, {kind}"
        }
    algorithm, reason = _chain(target, arguments), "as in the checkpoint"
    if not progress.num_chunks:
        progress.burn_in, reason = _burn_in(algorithm, arguments)
    draws = ceil_divide(arguments.samples, arguments.chains)
    if progress.burn_in + arguments.thin * draws > MAX_MOVES:
        raise Refusal(
            f"a chain makes at most {MAX_MOVES:,} moves", "raise --chains, or ask for less"
        )
    shape = f"{arguments.chains:,} chains of {draws:,} draws, thin {arguments.thin}"
    lines = {
        "method": f"{arguments.method}, {shape}",
        "burn-in": f"{progress.burn_in:,} moves, {reason}",
    }
    return chain_chunks(key, algorithm, arguments, progress), lines


def run(arguments: argparse.Namespace) -> None:
    _settle_options(arguments)
    sources = [arguments.lattice, *(arguments.center or ())]
    output = outputs.checked_destination(arguments.output, outputs.TABLE_SUFFIXES, sources)
    plot = plots.checked_plot(arguments.plot)
    sigma = float(np.asarray(inputs.sigma_from(arguments)))
    reduce = inputs.wants_reduction(arguments, False if arguments.method == "klein" else None)
    loaded = inputs.load_lattice(arguments.lattice, arguments, reduce)
    with jax.enable_x64(not (is_float32() and fits_floats(loaded.lattice.basis))):
        _sample(arguments, loaded, sigma, output, plot)


def _sample(
    arguments: argparse.Namespace,
    loaded: inputs.Loaded,
    sigma: float,
    output: Path | None,
    plot: Path | None,
) -> None:
    center = Center.single(loaded.lattice, inputs.centers_from(arguments))
    checkpoint = output and outputs.beside(output, ".checkpoint")
    settings = _settings(arguments, loaded, sigma, center) if checkpoint else {}
    if checkpoint and checkpoint.exists():
        progress = Checkpoint.load(checkpoint, settings)
        loaded = _on_stored_basis(loaded, progress.transform)
        show("resuming", f"from {checkpoint}, with {progress.num_rows:,} draws done")
    else:
        transform = None if loaded.transform is None else loaded.transform.tolist()
        progress = Checkpoint(
            settings, transform, inputs.move_near_origin(loaded.lattice, center)[0].tolist()
        )
    anchor, rest = inputs.move_near_origin(
        loaded.lattice, center, np.array(progress.anchor, object)
    )
    target, n = LatticeGaussian(loaded.lattice, sigma, rest), loaded.lattice.dimension
    outputs.require_storable(
        outputs.rows_for(loaded, anchor, np.eye(n, dtype=int)[-16:], arguments.coefficients), output
    )

    with tempfile.TemporaryDirectory() as scratch:
        partial = outputs.beside(output, ".partial") if output else Path(scratch, "draws")
        store.require_space(
            partial.parent, (arguments.samples - progress.num_rows) * n, 3 if output else 1
        )
        started = time.perf_counter()
        chunks, lines = _plan_chunks(target, arguments, progress)
        store.collect(chunks, progress, partial, checkpoint)
        lines["draws"] = (
            f"{arguments.samples:,} in {time.perf_counter() - started:.1f} s, compiling included"
        )
        steps: np.ndarray = np.memmap(partial, store.STEP, "r", shape=(arguments.samples, n))
        if output:
            parts = np.array_split(steps, ceil_divide(steps.size, _VALUES_AT_ONCE))
            rows = (
                outputs.rows_for(loaded, anchor, part, arguments.coefficients) for part in parts
            )
            outputs.write_table(output, rows, len(steps))
        summary.report(arguments, loaded, target, anchor, steps, progress, lines, plot)
        if checkpoint:
            checkpoint.unlink()
            partial.unlink()
