"""Tabulate 1/δ and the mixing time of MHK over a range of widths."""

import argparse
import csv
import io
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxlgs.cli import inputs, outputs, plots
from jaxlgs.convergence.burn_in import Assessment, assess_delta
from jaxlgs.convergence.delta import log_delta
from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.errors import BudgetError, Refusal
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.mass import theta_series

_FINE_POINTS = 257
_MOST_POINTS = 1_000_000
_COLUMNS = ("lattice", "sigma", "s", "log_delta", "inverse_delta", "mixing_time", "route", "error")


class Curve(NamedTuple):
    sigma: np.ndarray
    rows: list[Assessment]
    fine_sigma: np.ndarray  # for the picture
    fine_values: np.ndarray
    peak: tuple[float, float]  # σ and log δ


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
    add(
        "--plot",
        nargs="?",
        const="delta.png",
        metavar="FILE",
        help="draw the curves (default: delta.png)",
    )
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


def _peak(
    sigma: np.ndarray, values: np.ndarray, function: Callable[[float], float] | None
) -> tuple[float, float]:
    best = int(np.argmin(values))
    if function is None or best in (0, len(sigma) - 1):
        return sigma[best], values[best]
    bounds = np.log(sigma[[best - 1, best + 1]])
    found = scipy.optimize.minimize_scalar(
        lambda x: function(math.exp(x)), bounds=bounds, options={"xatol": 1e-9}
    )
    return math.exp(found.x), found.fun


def _curve(lattice: Lattice, center: np.ndarray, sigma: np.ndarray) -> Curve:
    try:
        series = theta_series(lattice, center, (sigma[0], sigma[-1]), center_slack=0)
    except BudgetError:
        rows = [assess_delta(LatticeGaussian(lattice, width, center)) for width in sigma]
        values = np.array([row.value for row in rows])
        return Curve(sigma, rows, sigma, values, _peak(sigma, values, None))

    def evaluate(widths: np.ndarray | float) -> np.ndarray:
        return np.asarray(log_delta(lattice, widths, center, series))

    fine = np.geomspace(sigma[0], sigma[-1], _FINE_POINTS)
    values, fine_values = np.split(evaluate(np.concatenate([sigma, fine])), [len(sigma)])
    rows = [Assessment(float(value), float(series.error_bound), series.route) for value in values]
    return Curve(
        sigma,
        rows,
        fine,
        fine_values,
        _peak(fine, fine_values, lambda width: float(evaluate(width))),
    )


def _log_mixing_time(value: float, epsilon: float) -> float:
    """Of a whole number of moves, which may be far beyond any float."""
    if value < -30:
        return math.log(-math.log(epsilon)) - value
    return math.log(math.ceil(math.log(epsilon) / math.log(max(-math.expm1(value), 1e-300))))


def _exp_text(logarithm: float, digits: int) -> str:
    if logarithm < 700 or logarithm == math.inf:
        return f"{math.exp(logarithm):.{digits}g}"
    exponent, rest = divmod(logarithm / math.log(10), 1)
    if exponent > 1e12:  # the logarithm has no digits left for a mantissa
        return f"10^{exponent:.4g}"
    return f"{10**rest:.3g}e+{exponent:.0f}"


def _print(description: str, curve: Curve, epsilon: float) -> None:
    print(description)
    print(f"{'σ':>12}{'s':>12}{'1/δ':>15}{f't_mix({epsilon:g})':>15}  route, relative error")
    for sigma, row in zip(curve.sigma, curve.rows, strict=True):
        time = _exp_text(_log_mixing_time(row.value, epsilon), 7)
        error = (
            f"± {row.error:.1g}" if row.route == "estimate" else f"≤ {max(row.error, 1e-14):.1g}"
        )
        print(
            f"{sigma:12.5g}{sigma * SQRT_2PI:12.5g}{_exp_text(-row.value, 7):>15}{time:>15}"
            f"  {row.route}, {error}"
        )
    sigma, value = curve.peak
    is_inside = curve.sigma[0] < sigma < curve.sigma[-1] and value < -1e-12
    print(
        f"{'peak' if is_inside else 'largest in this range'}: 1/δ = {_exp_text(-value, 7)} "
        f"at σ = {sigma:.5g}, s = {sigma * SQRT_2PI:.5g}\n"
    )


def _lattices(arguments: argparse.Namespace) -> Iterator[inputs.Loaded]:
    for name in arguments.lattices:
        if arguments.compare_reduced:
            yield inputs.load_lattice(name, arguments, False)
        reduce = arguments.compare_reduced or inputs.wants_reduction(arguments, False)
        yield inputs.load_lattice(name, arguments, reduce)


def run(arguments: argparse.Namespace) -> None:
    sources = [*arguments.lattices, *(arguments.center or ())]
    output = outputs.checked_destination(arguments.output, (".csv",), sources)
    plot = plots.checked_plot(arguments.plot)
    epsilon = float(checks.probability(arguments.epsilon, "--epsilon"))
    center = inputs.centers_from(arguments)
    jobs = [
        (loaded, Center.single(loaded.lattice, center).value, _grid(loaded.lattice, arguments))
        for loaded in _lattices(arguments)
    ]
    table, curves = io.StringIO(), {}
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for loaded, point, sigma in jobs:
        curve = _curve(loaded.lattice, point, sigma)
        _print(loaded.describe(), curve, epsilon)
        label = loaded.label + ("" if loaded.transform is None else " (reduced)")
        while label in curves:
            label += "′"
        curves[label] = curve.fine_sigma * SQRT_2PI, curve.fine_values
        for width, row in zip(sigma, curve.rows, strict=True):
            derived = (
                _exp_text(value, 13) for value in (-row.value, _log_mixing_time(row.value, epsilon))
            )
            writer.writerow(
                (label, width, width * SQRT_2PI, row.value, *derived, row.route, row.error)
            )
    if output:
        with outputs.atomic_writer(output) as file:
            file.write(table.getvalue().encode())
        print(f"wrote {output}")
    if plot:
        plots.plot_curves(plot, curves)
        print(f"wrote {plot}")
