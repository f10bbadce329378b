"""Targets that many tests share. Their shapes agree, so each sampler compiles once for all."""

import math
from typing import NamedTuple

import numpy as np

import jaxlgs as lgs
import oracles

SIGMA_AT_S1 = 1 / math.sqrt(2 * math.pi)
DRAWS = 40_000
SKEWED = [[1.6, 0.0, 0.0], [2.3, 0.7, 0.0], [-0.9, 1.1, 1.0]]
NON_SQUARE = [[1.0, 1.0, 0.0, 0.5], [0.5, -0.2, 0.4, 0.3], [0.0, 0.9, 0.6, -0.7]]


class Case(NamedTuple):
    rows: list
    sigma: float
    center: list

    def target(self):
        return lgs.LatticeGaussian(lgs.Lattice.from_rows(self.rows), self.sigma, self.center)

    def law(self):
        return oracles.lattice_law(*self)


NARROW = {
    "skewed": Case(SKEWED, 0.45, [0.0, 0.0, 0.0]),
    "off-centre": Case(SKEWED, 0.4, [0.7, -3.3, 5.4]),
    "non-square": Case(NON_SQUARE, 0.35, [0.4, 0.1, -0.6, 2.0]),
    "far": Case(SKEWED, 0.4, [1e6 + 0.3, -1e6 + 0.45, 0.2]),
}
SMOOTH = {
    "skewed, smooth": Case(SKEWED, 1.9, [0.7, -3.3, 5.4]),
    "non-square, smooth": Case(NON_SQUARE, 1.6, [0.4, 0.1, -0.6, 2.0]),
}
ALL = NARROW | SMOOTH

CHAINS = {
    "mhk": lgs.mhk,
    "mhk, wider": lambda target: lgs.mhk(target, 1.4 * target.sigma),
    "smk": lgs.smk,
    "smk, wider": lambda target: lgs.smk(target, 1.6 * target.sigma),
    "gibbs": lgs.gibbs,
    "mtmk": lambda target: lgs.mtmk(target, 3),
}
# A particle chain's state is more than its position, so it has tests of its own for the law.
KINDS = {name: CHAINS[name] for name in ("mhk", "smk", "gibbs", "mtmk")}
KINDS["particle"] = lambda target: lgs.particle_mhk(target, 4)


def e8_at_s1():
    return lgs.LatticeGaussian(lgs.named_lattice("E8"), SIGMA_AT_S1)


def tied_e8(count):
    """Copies of E8, tied too weakly to move the mass at centre 0, but enough to hide the parts."""
    basis = np.kron(np.eye(count), lgs.named_lattice("E8").basis)
    strain = 1e-6 * np.triu(np.random.default_rng(0).normal(size=basis.shape), 1)
    return lgs.Lattice.from_columns(basis + strain @ basis)
