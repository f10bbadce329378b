"""`jaxlgs decode`."""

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
