"""Search for the closest lattice points, or a short vector, by sampling."""

import argparse
import sys

import jax
import numpy as np

from jaxlgs.cli import inputs
from jaxlgs.core.errors import Refusal
from jaxlgs.decoding.search import closest_vector, short_vector
from jaxlgs.files.loading import move_near_origin
from jaxlgs.files.writing import as_text, write_table
from jaxlgs.lattices.frame import Center


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("lattice", help=inputs.LATTICE_HELP)
    inputs.add_center_option(parser, "the centres, a row each (default: the file's target)")
    add("--shortest", action="store_true", help="search for a short non-zero vector instead")
    add(
        "--trials", type=int, help="Klein draws a centre (default: 8192, or 1048576 for --shortest)"
    )
    add("--sigma", type=float, help="their width (default: from the Gram–Schmidt norms)")
    inputs.add_draw_options(parser, "write the points as .npy or .csv, in place of printing them")
    inputs.add_lattice_options(parser, "yes")
    parser.set_defaults(float64=True)


def run(arguments: argparse.Namespace) -> None:
    if arguments.shortest and arguments.sigma is not None:
        raise Refusal("--shortest chooses its own widths", "leave out --sigma")
    output, _ = inputs.destinations_from(arguments, [arguments.lattice])
    loaded = inputs.lattice_from(arguments.lattice, arguments, None)
    lattice, key = loaded.lattice, jax.random.key(inputs.seed_from(arguments))
    options = {} if arguments.trials is None else {"num_trials": arguments.trials}

    centers = inputs.centers_from(arguments, None if arguments.shortest else loaded.target)
    if arguments.shortest == (centers is not None):
        raise Refusal("give either --center, to find closest points, or --shortest")
    if centers is not None and lattice.ambient_dimension == 1:
        centers = centers.reshape(-1, 1)
    anchor, rest = move_near_origin(lattice, Center.batch(lattice, centers))
    if arguments.shortest:
        found = short_vector(key, lattice, **options)
    else:
        found = closest_vector(key, lattice, rest, sigma=arguments.sigma, **options)

    rows = loaded.rows(anchor, np.asarray(found.coefficients), arguments.coefficients)
    if output:
        write_table(output, [rows], len(rows))
    else:
        print(as_text(rows, " "), end="")
    distances = np.linalg.norm(np.asarray(found.points) - Center(rest).floats(), axis=1)
    measure = "length" if arguments.shortest else "distance" if len(rows) == 1 else "mean distance"
    print(
        f"{measure} {distances.mean():.8g}, the best of {float(found.num_trials) / len(rows):,.0f} "
        "draws; this is a randomised search, not a proof",
        file=sys.stderr,
    )
