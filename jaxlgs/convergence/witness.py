"""Exact draws from a chain's target, to show what the chain itself never visits."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlgs.distribution import LatticeGaussian
from jaxlgs.klein.plan import KleinPlan
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.rejection.exact import sample
from jaxlgs.samplers.chain import Chain
from jaxlgs.samplers.mhk import IndependentChain
from jaxlgs.samplers.smk import SymmetricChain


class Witness(NamedTuple):
    """A chain's law on coefficients, which its plan fixes even where the target was not kept."""

    plan: KleinPlan
    widths: jax.Array  # the target's σᵢ, where the plan has the proposal's

    @classmethod
    def of(cls, chain: Chain) -> "Witness":
        widths = chain._plan.widths
        if isinstance(chain, SymmetricChain):
            widths = (2 * chain._precisions) ** -0.5
        elif isinstance(chain, IndependentChain) and chain._excess is not None:
            widths = widths * (1 + 2 * chain._excess) ** -0.5
        return cls(chain._plan, widths)

    def draw(self, key: jax.Array, num_samples: int) -> np.ndarray:
        """Rows of coefficients. Refuses where exact draws cost too much."""
        n, (plain, wrapped, rest) = self.plan.dimension, self.plan.coupling
        coupling = np.asarray(plain, float)
        if wrapped is not None:
            fraction = np.asarray(wrapped, float) / 2**32 + np.asarray(rest, float)
            coupling = np.round(coupling - fraction) + fraction
        norms = 1 / np.asarray(self.widths, float)
        lattice = Lattice.from_columns(norms[:, None] * (coupling[:n, :n] + np.eye(n)))
        target = LatticeGaussian(lattice, 1.0, norms * np.asarray(self.plan.offset, float)[:n])
        steps = np.asarray(sample(key, target, num_samples).coefficients)
        return np.asarray(self.plan.anchor) + steps
