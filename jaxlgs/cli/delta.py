"""Tabulate 1/δ and the mixing time of MHK over a range of widths."""

import argparse
import math

import numpy as np

from jaxlgs import plots
from jaxlgs.cli import inputs
from jaxlgs.convergence.curve import Curve, assess_curve
from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.errors import Refusal
from jaxlgs.files.loading import Loaded, load_lattice
from jaxlgs.files.writing import write_table
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice

_MOST_POINTS = 1_000_000
_COLUMNS = ("lattice", "sigma", "s", "log_delta", "inverse_delta", "mixing_time", "route", "error")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("lattices", nargs="+", metavar="lattice", help=inputs.LATTICE_HELP)
    inputs.add_width_options(parser, nargs="+")
    add(
        "--sigma-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="default: round the Gram–Schmidt norms",
    )
    add("--points", type=int, default=17, help="widths in the range (default: 17)")
    inputs.add_center_option(parser, "the centre (default: 0)")
    add(
        "--epsilon",
        type=float,
        default=0.01,
        help="the mixing time's total variation (default: 0.01)",
    )
    add("--compare-reduced", action="store_true", help="show each basis before and after reduction")
    add("--output", help="write the table as .csv")
    inputs.add_plot_option(parser, "the curves", "delta.png")
    inputs.add_lattice_options(parser, "no, as δ depends on the basis")
    parser.set_defaults(float64=True)


def _grid(lattice: Lattice, arguments: argparse.Namespace) -> np.ndarray:
    listed = inputs.sigma_from(arguments)
    if listed is not None:
        if arguments.sigma_range:
            raise Refusal("give the widths or --sigma-range, not both")
        return np.unique(listed)
    if checks.count(arguments.points, "--points") > _MOST_POINTS:
        raise Refusal("--points needs too much memory", f"the limit is {_MOST_POINTS:,}")
    norms = lattice.gram_schmidt_norms
    ends = np.array([norms.min() / 2, norms.max() * 2]) / SQRT_2PI
    if arguments.sigma_range:
        ends = np.sort(checks.positive_array(arguments.sigma_range, "--sigma-range"))
    return np.geomspace(ends[0], ends[1], arguments.points)


def _exp_text(logarithm: float, digits: int) -> str:
    if logarithm < 700 or logarithm == math.inf:
        return f"{math.exp(logarithm):.{digits}g}"
    exponent, rest = divmod(logarithm / math.log(10), 1)
    if exponent > 1e12:  # the logarithm has no digits left for a mantissa
        return f"10^{exponent:.4g}"
    return f"{10**rest:.3g}e+{exponent:.0f}"


def _print(description: str, widths: np.ndarray, curve: Curve, epsilon: float) -> None:
    print(description)
    print(f"{'σ':>12}{'s':>12}{'1/δ':>15}{f't_mix({epsilon:g})':>15}  route, relative error")
    for sigma, row in zip(widths, curve.rows, strict=True):
        time = _exp_text(row.log_mixing_time(epsilon), 7)
        error = (
            f"± {row.error:.1g}" if row.route == "estimate" else f"≤ {max(row.error, 1e-14):.1g}"
        )
        print(
            f"{sigma:12.5g}{sigma * SQRT_2PI:12.5g}{_exp_text(-row.value, 7):>15}{time:>15}"
            f"  {row.route}, {error}"
        )
    sigma, value = curve.peak
    is_inside = widths[0] < sigma < widths[-1] and value < -1e-12
    print(
        f"{'peak' if is_inside else 'largest in this range'}: 1/δ = {_exp_text(-value, 7)} "
        f"at σ = {sigma:.5g}, s = {sigma * SQRT_2PI:.5g}\n"
    )


def _bases(name: str, arguments: argparse.Namespace) -> list[Loaded]:
    if not arguments.compare_reduced:
        return [inputs.lattice_from(name, arguments, False)]
    reading = name, arguments.layout, arguments.decimal
    return [load_lattice(*reading, False), load_lattice(*reading, True, arguments.block_size)]


def run(arguments: argparse.Namespace) -> None:
    output, plot = inputs.destinations_from(arguments, arguments.lattices, (".csv",))
    epsilon = float(checks.probability(arguments.epsilon, "--epsilon"))
    given = inputs.centers_from(arguments)
    requests = [
        (loaded, Center.single(loaded.lattice, given), _grid(loaded.lattice, arguments))
        for name in arguments.lattices
        for loaded in _bases(name, arguments)
    ]
    table: list[tuple[object, ...]] = [_COLUMNS]
    outlines = {}
    for loaded, center, widths in requests:
        curve = assess_curve(loaded.lattice, center, widths)
        _print(loaded.describe(), widths, curve, epsilon)
        label = loaded.label + ("" if loaded.transform is None else " (reduced)")
        while label in outlines:
            label += "′"
        outlines[label] = curve.outline
        for sigma, row in zip(widths, curve.rows, strict=True):
            derived = _exp_text(-row.value, 13), _exp_text(row.log_mixing_time(epsilon), 13)
            table.append(
                (label, sigma, sigma * SQRT_2PI, row.value, *derived, row.route, row.error)
            )
    if output:
        write_table(output, [np.array(table, object)], len(table))
        print(f"wrote {output}")
    if plot:
        plots.plot_curves(plot, outlines)
        print(f"wrote {plot}")
