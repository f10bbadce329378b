"""`jaxlgs delta`."""

import argparse
import math

import jax
import numpy as np

from jaxlgs.cli import inputs
from jaxlgs.convergence.curve import BRACKET, ESTIMATE, DeltaCurve, delta_curve
from jaxlgs.convergence.summary import log_mixing_time, outline_and_peak, row_of
from jaxlgs.core import checks
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.errors import Refusal
from jaxlgs.files.loading import Loaded, load_lattice
from jaxlgs.files.writing import write_table
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.plots import plot_delta_curves

_MOST_POINTS = 1_000_000
_COLUMNS = ("lattice", "sigma", "s", "log_delta", "inverse_delta", "mixing_time", "route", "error")
_BOUNDS = ("log_delta_lower", "log_delta_upper")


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


def _error(row: DeltaCurve) -> float:
    """One standard error, or for a certified value the most that it can be off."""
    if row.standard_error or row.lower == row.upper:
        return float(row.standard_error)
    return float(max(row.upper - row.log_delta, row.log_delta - row.lower))


def _derived(row: DeltaCurve, epsilon: float, digits: int) -> tuple[str, str]:
    """1/δ and the mixing time, each as a range if only a bracket is known."""
    values = [float(row.log_delta)]
    if row.route == BRACKET:
        values, digits = [float(row.upper), float(row.lower)], 3
    return (
        " to ".join(_exp_text(-value, digits) for value in values),
        " to ".join(_exp_text(log_mixing_time(value, epsilon), digits) for value in values),
    )


def _print_rows(rows: list[DeltaCurve], epsilon: float) -> None:
    cells = [_derived(row, epsilon, 4 if row.route == ESTIMATE else 7) for row in rows]
    width = max(15, *(len(cell) + 2 for pair in cells for cell in pair))
    time = f"t_mix({epsilon:g})"
    print(f"{'σ':>12}{'s':>12}{'1/δ':>{width}}{time:>{width}}  route, relative error")
    for row, (inverse, time) in zip(rows, cells, strict=True):
        error = {BRACKET: "proved bounds only", ESTIMATE: f"± {_error(row):.1g}"}.get(
            str(row.route), f"≤ {max(_error(row), 1e-14):.1g}"
        )
        print(
            f"{row.sigma:12.5g}{row.sigma * SQRT_2PI:12.5g}{inverse:>{width}}{time:>{width}}"
            f"  {row.route}, {error}"
        )


def _print_peak(curve: DeltaCurve, peak: DeltaCurve | None) -> None:
    worst = curve.lower[curve.route == BRACKET].min(initial=0)
    doubt = f"a bracket allows up to 1/δ = {_exp_text(-worst, 3)}"
    if peak is None:
        print(f"no peak is known; {doubt}\n")
        return
    is_inside = curve.sigma[0] < peak.sigma < curve.sigma[-1] and peak.log_delta < -1e-12
    is_sure, is_estimate = worst >= peak.log_delta, peak.route == ESTIMATE
    title = "largest known" if not is_sure else "peak" if is_inside else "largest in this range"
    print(
        f"{title}: 1/δ {'≈' if is_estimate else '='} "
        f"{_exp_text(-float(peak.log_delta), 4 if is_estimate else 7)} at σ = {peak.sigma:.5g}, "
        f"s = {peak.sigma * SQRT_2PI:.5g}{'' if is_sure else f'; {doubt}'}\n"
    )


def _bases(name: str, arguments: argparse.Namespace) -> list[Loaded]:
    if not arguments.compare_reduced:
        return [inputs.lattice_from(name, arguments, False)]
    reading = name, arguments.layout, arguments.decimal
    return [load_lattice(*reading, False), load_lattice(*reading, True, arguments.block_size)]


def run(arguments: argparse.Namespace) -> None:
    output, plot = inputs.destinations_from(arguments, arguments.lattices, (".csv",))
    epsilon = float(checks.probability(arguments.epsilon, "--epsilon"))
    key, given = jax.random.key(inputs.seed_from(arguments)), inputs.centers_from(arguments)
    requests = [
        (loaded, Center.single(loaded.lattice, given), _grid(loaded.lattice, arguments))
        for name in arguments.lattices
        for loaded in _bases(name, arguments)
    ]
    table: list[tuple[object, ...]] = [_COLUMNS + _BOUNDS]
    outlines = {}
    for loaded, center, widths in requests:
        print(loaded.describe(), flush=True)
        curve = delta_curve(key, loaded.lattice, widths, center.value)
        outline, peak = outline_and_peak(loaded.lattice, center, curve)
        rows = [row_of(curve, index) for index in range(len(widths))]
        _print_rows(rows, epsilon)
        _print_peak(curve, peak)
        label = loaded.label + ("" if loaded.transform is None else " (reduced)")
        while label in outlines:
            label += "′"
        outlines[label] = outline
        for row in rows:
            is_known = row.route != BRACKET
            values = [row.log_delta, *_derived(row, epsilon, 13)] if is_known else [""] * 3
            widths_given = row.sigma, row.sigma * SQRT_2PI
            table.append((label, *widths_given, *values, row.route, _error(row), *row[2:4]))
    if output:
        write_table(output, [np.array(table, object)], len(table))
        print(f"wrote {output}")
    if plot:
        plot_delta_curves(outlines, plot)
        print(f"wrote {plot}")
