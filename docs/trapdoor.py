"""Draws the curve of a trapdoor basis: `python -m docs.trapdoor`."""

from pathlib import Path

import jax
import numpy as np

import jaxlgs as lgs
from benchmarks import trapdoor

lattice, sigmas = lgs.Lattice.from_rows(trapdoor.ntru_rows()), np.geomspace(34, 110, 30)
curve = lgs.delta_curve(jax.random.key(0), lattice, sigmas, trapdoor.hashed_centers(1)[0])
figure = lgs.plot_delta_curves({"Falcon-512's size, at a hashed centre": curve})
figure.set_size_inches(6.5, 3.2)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
