"""Every command's options. Nothing here imports NumPy or JAX, so that help comes at once."""

import argparse
from typing import NoReturn

from jaxlgs import __version__
from jaxlgs.core.names import BLIND_BURN_IN, DETECTION_DRAWS, KNOWN_NAMES, LAYOUTS, METHOD_NAMES

_LATTICE_HELP = f"a file, or a name: {KNOWN_NAMES}"


def _add_lattice_options(parser: argparse.ArgumentParser, reduce_default: str) -> None:
    group = parser.add_argument_group("reading the lattice")
    group.add_argument("--layout", choices=LAYOUTS, help="default: what the file says, or rows")
    group.add_argument(
        "--decimal", choices=".,", metavar="MARK", help="'.' or ',', for an ambiguous table"
    )
    group.add_argument(
        "--reduce",
        action=argparse.BooleanOptionalAction,
        help=f"reduce the basis with LLL first (default: {reduce_default})",
    )
    group.add_argument("--block-size", type=int, help="reduce with BKZ (needs the bkz extra)")


def _add_center_option(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--center", "--centre", nargs="+", metavar="C", help=f"{meaning}: numbers, or a file"
    )


def _add_width_options(parser: argparse.ArgumentParser, nargs: str | None) -> None:
    group = parser.add_mutually_exclusive_group(required=nargs is None)
    group.add_argument("--sigma", type=float, nargs=nargs, help="the width σ")
    group.add_argument("--s", type=float, nargs=nargs, help="the width as s = σ√(2π)")


def _add_draw_options(parser: argparse.ArgumentParser, output_help: str) -> None:
    add = parser.add_argument
    add("--seed", type=int, default=0, help="default: 0")
    add("--output", help=output_help)
    add("--coefficients", action="store_true", help="give x in the given basis, not the points Bx")


def _add_plot_option(parser: argparse.ArgumentParser, subject: str, name: str) -> None:
    meaning = f"draw {subject} (default: {name})"
    parser.add_argument("--plot", nargs="?", const=name, metavar="FILE", help=meaning)


def _sample(parser: argparse.ArgumentParser) -> None:
    """Draw from the discrete Gaussian over a lattice."""
    add = parser.add_argument
    add("lattice", help=_LATTICE_HELP)
    _add_width_options(parser, nargs=None)
    _add_center_option(parser, "the centre (default: the file's target, or 0)")
    add("--method", choices=METHOD_NAMES, default="exact", help="default: exact")
    add("--samples", type=int, default=100_000, help="draws in all (default: 100000)")
    _add_draw_options(
        parser, "write the points, a row each, as .npy or .csv; a stopped run resumes"
    )
    _add_plot_option(parser, "a picture", "samples.png")
    add("--float64", action="store_true", help="sample in float64")
    add("--max-trials", type=float, help="exact: the most Klein trials to plan for")
    add = parser.add_argument_group("chains").add_argument
    add("--chains", type=int, help="default: one for each 100 samples, up to 4096")
    add("--burn-in", type=int, help=f"default: {BLIND_BURN_IN} for smk and gibbs, else chosen")
    add("--thin", type=int, help="moves between draws (default: 1)")
    add("--total-variation", type=float, help="what a chosen burn-in aims for (default: 1e-6)")
    add("--proposal-sigma", type=float, help="mhk, smk: the proposal's width (default: σ)")
    add("--tries", type=int, help="mtmk: candidates a move (default: 8)")
    add("--particles", type=int, help="particle: particles a move (default: 32)")
    _add_lattice_options(parser, "for a file, unless the method is klein")


def _delta(parser: argparse.ArgumentParser) -> None:
    """Tabulate 1/δ and the mixing time of MHK over a range of widths."""
    add = parser.add_argument
    add("lattices", nargs="+", metavar="lattice", help=_LATTICE_HELP)
    _add_width_options(parser, nargs="+")
    add(
        "--sigma-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="default: round the Gram–Schmidt norms",
    )
    add("--points", type=int, default=17, help="widths in the range (default: 17)")
    _add_center_option(parser, "the centre (default: 0)")
    add(
        "--epsilon",
        type=float,
        default=0.01,
        help="the mixing time's total variation (default: 0.01)",
    )
    add("--seed", type=int, default=0, help="for the widths that are estimated (default: 0)")
    add("--compare-reduced", action="store_true", help="show each basis before and after reduction")
    add("--output", help="write the table as .csv")
    _add_plot_option(parser, "the curves", "delta.png")
    _add_lattice_options(parser, "no, as δ depends on the basis")
    parser.set_defaults(float64=True)


def _decode(parser: argparse.ArgumentParser) -> None:
    """Search for the closest lattice points, or a short vector, by sampling."""
    add = parser.add_argument
    add("lattice", help=_LATTICE_HELP)
    _add_center_option(parser, "the centres, a row each (default: the file's target)")
    add("--shortest", action="store_true", help="search for a short non-zero vector instead")
    add(
        "--trials", type=int, help="Klein draws a centre (default: 8192, or 1048576 for --shortest)"
    )
    add("--sigma", type=float, help="their width (default: from the Gram–Schmidt norms)")
    _add_draw_options(parser, "write the points as .npy or .csv, in place of printing them")
    _add_lattice_options(parser, "yes")
    parser.set_defaults(float64=True)


def _detect(parser: argparse.ArgumentParser) -> None:
    """Detect MIMO symbols, and give an LLR, log P(1) / P(0), for each bit."""
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        help="a .npz or .mat with received, channel, noise_variance and any prior",
    )
    add("--constellation", required=True, help="qam4 to qam1024, pam2 to pam32, or bpsk")
    add("--received", metavar="FILE", help="complex, (..., antennas)")
    add("--channel", metavar="FILE", help="complex, (..., antennas, streams)")
    add("--noise-variance", metavar="N0", help="E|noise|² at one antenna: a number, or a file")
    add("--prior", metavar="FILE", help="LLRs, (..., streams, bits)")
    add(
        "--batch", choices=("first", "last"), help="default: first, or for a .mat the one that fits"
    )
    add(
        "--draws",
        type=int,
        default=DETECTION_DRAWS,
        help=f"for each vector (default: {DETECTION_DRAWS})",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--float64", action="store_true", help="detect in float64")
    add("--output", help="write llr and symbols as .npz or .mat, or llr alone as .npy")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlgs: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """Each command runs in the module of its name."""
    result = _Parser(prog="jaxlgs", description="Lattice Gaussian sampling at any width.")
    result.add_argument("--version", action="version", version=f"jaxlgs {__version__}")
    commands = result.add_subparsers(required=True, metavar="COMMAND")
    for add_options in (_sample, _delta, _decode, _detect):
        name, summary = add_options.__name__[1:], add_options.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_options(command)
        command.set_defaults(command=name)
    return result
