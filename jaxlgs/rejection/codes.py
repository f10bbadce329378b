"""Draws from a q-ary lattice: a codeword by its mass, and then a point of its class modulo q."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real, ceil_divide, matmul, real_dtype
from jaxlgs.core.devices import busy_lanes
from jaxlgs.core.streams import Purpose, Stream
from jaxlgs.core.tracing import to_device
from jaxlgs.integers.inversion import draw_level, largest_exact_integer, reach_in_widths, tabulate
from jaxlgs.klein.envelope import Trials
from jaxlgs.klein.prefixes import Frontier, PrefixTable
from jaxlgs.lattices import trellis
from jaxlgs.lattices.construction_a import Code
from jaxlgs.lattices.exact import quotients
from jaxlgs.prepare.problem import Problem


def _marks(shares: np.ndarray) -> np.ndarray:
    """Where each share but the last ends, less 1 if past ½, so both tails keep their digits."""
    below, above = np.cumsum(shares[:-1], axis=0), np.cumsum(shares[:0:-1], axis=0)[::-1]
    return np.where(below <= 0.5, below, -above).T.astype(real_dtype())


class Walk(NamedTuple):
    """The recursion over syndromes, walked back from syndrome 0 at the last coordinate."""

    marks: AnyArray  # by coordinate, syndrome and residue
    columns: AnyArray
    orders: AnyArray
    strides: AnyArray

    @classmethod
    def of(cls, code: Code, marks: np.ndarray) -> "Walk":
        orders = np.array(code.orders)[:, None]
        strides = orders.prod() // np.cumprod(orders, axis=0)
        return cls(marks, *(a.astype(np.int32) for a in (code.rows.T[..., None], orders, strides)))

    def choose(self, stream: Stream) -> jax.Array:
        """A codeword for each lane, as columns."""
        m, _, last = self.marks.shape

        def step_back(digits: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
            syndrome = (digits * self.strides).sum(axis=0, dtype=jnp.int32)
            uniform = stream.signed_uniform(Purpose.CHOICE, level) / 2
            residue = jnp.zeros_like(syndrome)
            for bit in reversed(range(last.bit_length())):
                probe = jnp.minimum(residue + (1 << bit), last)
                mark = self.marks[level, syndrome, probe - 1]
                is_past = jnp.where(jnp.signbit(mark) == (uniform < 0), mark < uniform, uniform < 0)
                residue = jnp.where(is_past, probe, residue)
            return (digits - residue[None] * self.columns[level]) % self.orders, residue

        digits = jnp.zeros((len(self.orders), len(stream.lane)), jnp.int32)
        return jax.lax.scan(step_back, digits, jnp.arange(m, dtype=jnp.int32), reverse=True)[1]


class CodeSource(NamedTuple):
    words: Any  # a `Walk`, or a `PrefixTable` of every word
    table: AnyArray
    nearest: AnyArray  # of each coordinate and class
    fractions: AnyArray  # the centre less that, over q
    tie_gaps: AnyArray
    inverse: AnyArray
    wrapped_inverse: AnyArray  # modulo 2³², where floats would round the product

    @property
    def dimension(self) -> int:
        return len(self.nearest)

    @property
    def cost(self) -> float:
        return code_cost(*self.nearest.shape)

    @property
    def is_valid(self) -> bool:
        return True

    def num_lanes(self, size: int) -> int:
        return ceil_divide(size, ceil_divide(size, busy_lanes(self.dimension)))

    def trials(self, stream: Stream, allowance: jax.Array) -> Trials:
        m, modulus = self.nearest.shape

        def lift(level: Any) -> jax.Array:
            number, residue, row, *by_class = level
            nearest, fraction, tie_gap = (each[residue] for each in by_class)
            uniform = stream.signed_uniform(Purpose.LEVEL, number)
            drawn = draw_level(
                row, fraction, uniform, lambda: stream.coarse_uniform(number), tie_gap
            )
            return nearest + modulus * drawn.step

        words = self.words.choose(stream).astype(jnp.int32)
        by_class = self.nearest, self.fractions, self.tie_gaps
        points = jax.lax.map(lift, (jnp.arange(m), words, self.table, *by_class))
        steps = jnp.round(matmul(self.inverse, points) / modulus)
        if self.wrapped_inverse is not None:
            # What rounding lost is small, so integers that overflow still find it.
            rough = steps.astype(jnp.int32)
            lost = matmul(self.wrapped_inverse, points.astype(jnp.int32)) - modulus * rough
            steps = as_real(rough + lost // modulus)
        return Trials(steps, jnp.zeros(len(stream.lane)))


def code_cost(dimension: int, modulus: int) -> float:
    return dimension * (2 + math.log2(modulus) + dimension / 256)


class CodePlan(NamedTuple):
    source: CodeSource
    log_mass: float
    reach: np.ndarray  # of each step


def plan_code(code: Code, problem: Problem) -> CodePlan | None:
    """None if a covariance ties coordinates together, or the device cannot count the steps."""
    whitening, sigma, q = problem.frame.whitening, problem.sigma, code.modulus
    scales = np.full(len(code.inverse), code.unit)
    if whitening is not None:
        if np.count_nonzero(whitening) > np.count_nonzero(whitening.diagonal()):
            return None
        scales *= np.abs(whitening.diagonal())
    # In units of the longest scale, distances on a grid stay exact, and so do their ties.
    center, sigma, scales = (
        problem.placement.residual / code.unit,
        sigma / scales.max(),
        scales / scales.max(),
    )
    inverse, widths = quotients(code.inverse), sigma / scales
    farthest = np.abs(center) + q + reach_in_widths() * widths
    products = np.abs(inverse) @ farthest
    is_rounded = 4 * products.max() > largest_exact_integer()
    most = min(largest_exact_integer(), 2**30) if is_rounded else math.inf
    if max(products.max() / q, farthest.max()) > most:
        return None

    with np.errstate(over="ignore", divide="ignore"):
        classes = trellis.class_masses(center, scales, sigma, q)
        if code.has_checks:
            mass, marks = trellis.sum_over_syndromes(code, classes, sigma, _marks)
            words: Any = Walk.of(code, marks)
        else:
            mass, shares = trellis.sum_over_words(listed := code.words(), classes, sigma)
            words = PrefixTable.of(Frontier(listed, np.log(shares)))
        log_mass = float(mass.log(sigma))
    nearest = trellis.nearest_in_classes(center, q)
    fractions = (center[:, None] - nearest) / q
    wrapped = (code.inverse % 2**32).astype(np.int64).astype(np.int32) if is_rounded else None
    lifts = tabulate(widths / q), nearest, fractions, 0.5 - np.abs(fractions)
    return CodePlan(to_device(CodeSource(words, *lifts, inverse, wrapped)), log_mass, products / q)
