"""What Klein's kernel needs to know of a target, and whether the device's floats can carry it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, is_float32, matmul, namespace
from jaxlgs.core.errors import REDUCE
from jaxlgs.core.tracing import known_or, require, to_device, without_derivatives
from jaxlgs.integers.inversion import NARROWEST, largest_exact_integer, reach_in_widths, tabulate
from jaxlgs.lattices.gram_schmidt import GramSchmidt
from jaxlgs.prepare.blocking import Blocking

# Limits on `skew`. Each keeps the rounding of Klein's centres to the stated share of a width.
PLAIN_SKEW = 2.0**9  # float32, 3e-5
_TRACED_SKEW = 2.0**14  # float32, 1e-3
_FLOAT64_SKEW = 2.0**33  # 1e-6
_FAR = 11.0  # widths from the centre, past which a level's common term is left out of the weight


class Coupling(NamedTuple):
    """The Gram–Schmidt coefficients μ above the diagonal.

    On a skewed basis in float32, μx is too large for its fraction to survive. There μ mod 1 is
    also kept as `wrapped / 2³² + rest`, and integer overflow discards the whole part exactly.
    """

    plain: AnyArray
    wrapped: AnyArray = None
    rest: AnyArray = None


class KleinPlan(NamedTuple):
    """The kernel works in steps from `anchor`. Its arrays are padded with levels that draw 0."""

    coupling: Coupling
    table: jax.Array
    offset: jax.Array
    widths: jax.Array  # σᵢ, not padded
    anchor: AnyArray  # not padded; zero unless `Problem.anchored_plan` set it
    is_valid: jax.Array

    @property
    def dimension(self) -> int:
        return self.widths.shape[-1]

    @property
    def blocking(self) -> Blocking:
        return Blocking.of(self.dimension, single_block=self.coupling.wrapped is not None)

    @property
    def cost(self) -> float:
        """The work of one draw, in levels of a small lattice."""
        return self.dimension * (1 + self.dimension / 256)

    def table_for(self, widths: jax.Array) -> jax.Array:
        """A replacement for `table` at other widths, none wider than the plan was checked for."""
        return padded_table(widths, len(self.offset))

    @property
    def offset_column(self) -> jax.Array:
        return self.offset[: self.dimension, None]

    def split_offset(self) -> tuple[jax.Array, jax.Array]:
        """The offset as a base and a reference, which is zero but on far levels."""
        offset = self.offset_column
        reference = jnp.where(is_far(offset, self.widths[:, None]), offset - jnp.round(offset), 0)
        return offset - reference, reference

    def centred(self) -> "KleinPlan":
        """The same levels round the origin, which is Klein round any lattice point, less it."""
        return self._replace(offset=jnp.zeros_like(self.offset))


def is_far(offset: AnyArray, widths: AnyArray) -> AnyArray:
    return abs(offset) > _FAR * widths


def padded_table(widths: AnyArray, size: int) -> AnyArray:
    return tabulate(
        namespace(widths).pad(widths, (0, size - len(widths)), constant_values=NARROWEST)
    )


def skew(levels: GramSchmidt) -> AnyArray:
    """The largest rounding error of a level's centre, in its own widths and machine epsilons."""
    xp = namespace(levels.norms)
    ratios = xp.triu(levels.norms[:, None] / levels.norms[None, :])
    spreads = ((ratios * levels.inverse_coupling) ** 2).sum(axis=1)
    return xp.sqrt(matmul(xp.triu(ratios * levels.coupling, 1) ** 2, spreads).max())


def reach(inverse_coupling: AnyArray, widths: AnyArray) -> AnyArray:
    """How far each coefficient of a draw can lie from the anchor, far tails included."""
    return matmul(inverse_coupling**2, (reach_in_widths() * widths + 1) ** 2) ** 0.5


def _float_load(levels: GramSchmidt, steps: AnyArray) -> AnyArray:
    """The largest step or centre, as a share of what the device's floats can count to."""
    xp = namespace(levels.coupling, steps)
    centers = matmul(xp.triu(levels.coupling, 1) ** 2, steps**2) ** 0.5
    return xp.maximum(steps, 4 * centers).max() / largest_exact_integer()


def _coupling(levels: GramSchmidt) -> tuple[Coupling, AnyArray]:
    """The coefficients, and whether they are precise enough."""
    amount, upper = skew(levels), namespace(levels.coupling).triu(levels.coupling, 1)
    cause = "the basis is too skewed for Klein's centres to be computed in floats"
    is_precise = require(amount < _FLOAT64_SKEW, cause, REDUCE)
    if not is_float32():
        return Coupling(upper), is_precise
    if known_or(amount < PLAIN_SKEW, True):
        return Coupling(upper), amount < _TRACED_SKEW
    scaled = (upper - np.round(upper)) * 2.0**32
    wrapped = np.round(scaled).astype(np.int64).astype(np.int32)
    return Coupling(upper, wrapped, (scaled - np.round(scaled)) * 2.0**-32), is_precise


def plan_levels(levels: GramSchmidt, widths: AnyArray, offset: AnyArray) -> KleinPlan:
    """Each part is computed on the host if it can be, where nothing needs compiling."""
    levels, widths, offset = without_derivatives((levels, widths, offset))
    coupling, is_valid = _coupling(levels)
    with np.errstate(over="ignore", invalid="ignore"):
        steps = reach(levels.inverse_coupling, widths)
        is_valid = is_valid & require(
            _float_load(levels, steps) < 1,
            lambda: (
                f"draws would span coefficients of size {steps.max():.3g}, which overflow the "
                "exact range of the device's floats"
            ),
            *checks.float64_or("lower sigma", REDUCE),
        )
    is_valid &= namespace(offset).isfinite(offset).all() & checks.is_positive(widths).all()
    size = Blocking.of(len(widths), single_block=coupling.wrapped is not None).size
    coupling, offset = jax.tree.map(
        lambda array: namespace(array).pad(array, (0, size - len(array))), (coupling, offset)
    )
    widths, anchor = namespace(widths).maximum(widths, NARROWEST), np.zeros(len(widths), int)
    table = padded_table(widths, size)
    return to_device(KleinPlan(coupling, table, offset, widths, anchor, is_valid))
