"""What every plan for a theta series offers."""

import abc
from typing import ClassVar

from jax.sharding import Mesh

from jaxlgs.core.arrays import AnyArray
from jaxlgs.lattices.frame import Center
from jaxlgs.lattices.lattice import Lattice
from jaxlgs.theta.listing import Listing
from jaxlgs.theta.terms import Mass


class ThetaSeries(abc.ABC):
    """A plan made by `theta_series`, which may be closed over or passed as an argument under jit.

    `route` is "closed form", "enumeration", "code", "orthogonal sum" or "profile bound".
    `error_bound` is the certified relative error of the mass, rounding aside, for every σ in
    `sigma_range`.
    """

    route: ClassVar[str]
    error_bound: AnyArray
    sigma_range: AnyArray

    @abc.abstractmethod
    def _evaluate(
        self, lattice: Lattice, center: Center | None, sigma: AnyArray, mesh: Mesh | None
    ) -> Mass:
        """The mass within the span, or NaN for a basis or centre that the plan does not cover."""

    def _listing(self, lattice: Lattice, center: Center, sigma: AnyArray) -> Listing | None:
        """The terms that `_evaluate` sums at one σ, or None where it keeps no vectors."""
        return None
