"""Exact, independent draws, by rejection from Klein or from the lattice's structure."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlgs.core import checks
from jaxlgs.core.arrays import as_real, next_power_of_two
from jaxlgs.core.compiling import tiled
from jaxlgs.core.devices import Devices, Tiling, busy_lanes, on_cpu
from jaxlgs.core.errors import BudgetError, Remedy
from jaxlgs.core.pytrees import host_field, pytree
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.core.tracing import may_all_hold, require
from jaxlgs.distribution import Form, LatticeGaussian
from jaxlgs.klein.readout import Draws, Readout, checked_num_samples
from jaxlgs.prepare.problem import Problem, prepare
from jaxlgs.rejection.filling import Source, fill
from jaxlgs.rejection.limits import OPERATIONS, TRIALS_PER_DRAW, most_accurate_trials, other_methods
from jaxlgs.rejection.routes import cheapest_route

_CHEAP_WORK = 2**20  # a few milliseconds, which a small request may waste
_MORE_TRIALS = Remedy("raise max_trials", "raise --max-trials")
_EASIER_TARGET = (
    "raise sigma",
    Remedy("reduce the basis further (reduce_basis, with a block_size)", "pass --block-size"),
    Remedy("find near points with closest_vector", "find near points with jaxlgs decode"),
)


@pytree
class ExactSampler:
    """A plan for exact draws, made by `exact_sampler`.

    `expected_trials` is a rough number of Klein draws for each exact one. It is None for a traced
    target, and once the sampler has itself passed through a JAX transformation.
    """

    _envelope: Source = dataclasses.field(repr=False)
    _readout: Readout = dataclasses.field(repr=False)
    _trials_hint: jax.Array = dataclasses.field(repr=False)  # zero if unknown
    expected_trials: float | None = host_field()
    _other_methods: tuple[Remedy, ...] | None = host_field()

    def sample(
        self,
        key: jax.Array,
        num_samples: int,
        *,
        max_trials: float | None = None,
        devices: Devices = None,
    ) -> Draws:
        """`num_samples` exact draws. Runs under jit and vmap, with `num_samples` static.

        A request whose expected trials exceed `max_trials` is refused, and a run stops early once
        it is clearly heading past four times that. Under a trace this clears `Draws.is_valid`.
        """
        num_samples = checked_num_samples(num_samples, self._readout)
        n = self._envelope.dimension
        budget = self._affordable_budget(num_samples, max_trials)
        allowance = as_real(budget / num_samples)
        if max_trials is None:  # a tenth of the budget where the cost is unknown
            blind = max(TRIALS_PER_DRAW, budget / num_samples / 10)
            allowance = jnp.where(self._trials_hint > 0, allowance, blind)
        shared = key_words(key), self._envelope, self._readout, allowance, np.int32(num_samples)
        is_large = num_samples > 2 * busy_lanes(n)
        draws = _sample(num_samples, shared, None, None, devices=devices, is_large=is_large)
        require(
            may_all_hold(draws.is_valid),
            lambda: (
                f"rejection stopped after {draws.num_trials:.2g} Klein trials with "
                f"{draws.is_valid.sum()} of {num_samples} draws"
            ),
            _MORE_TRIALS,
            *(self._other_methods or ()),
            *_EASIER_TARGET,
            error=BudgetError,
        )
        return draws

    def _affordable_budget(self, num_samples: int, max_trials: float | None) -> float:
        if max_trials is None:
            budget = max(TRIALS_PER_DRAW * num_samples, OPERATIONS / self._envelope.cost)
        else:
            budget = float(checks.positive_scalar(max_trials, "max_trials"))
        if self.expected_trials is not None and self.expected_trials * num_samples > budget:
            raise BudgetError(
                f"{num_samples} exact draws need about {self.expected_trials * num_samples:.2g} "
                f"Klein trials ({self.expected_trials:.2g} each), past the budget of {budget:.2g}",
                _MORE_TRIALS,
                "ask for fewer",
                *(self._other_methods or ()),
                *_EASIER_TARGET,
            )
        return budget


def exact_sampler(target: LatticeGaussian) -> ExactSampler:
    """Plans exact draws once: reduces the basis and expands Klein's tree where either helps.

    An orthogonal sum is drawn part by part, and a q-ary lattice with few syndromes or codewords
    from its code, if that is cheaper. Raises if rejection is hopeless even so. A traced target
    gets plain rejection.

    >>> sampler = lgs.exact_sampler(lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4))
    >>> jax.jit(lambda key: sampler.sample(key, 100))(jax.random.key(0)).points.shape
    (100, 8)
    """
    return plan_rejection(prepare(Form.of(target), may_reduce=True))


def plan_rejection(problem: Problem) -> ExactSampler:
    route = cheapest_route(problem)
    route.require_coefficients_fit()
    envelope, readout = route.source, Readout.of(route.problem)
    if route.log_trials is None:
        return ExactSampler(envelope, readout, as_real(0.0))
    digits = route.log_most_trials / math.log(10)
    others = other_methods(problem) if digits > math.log10(TRIALS_PER_DRAW) else ()
    if digits > math.log10(most_accurate_trials()):
        raise BudgetError(
            f"exact draws are hopeless here: each needs about 10^{digits:.1f} Klein trials, and "
            f"the limit is {most_accurate_trials():.0e}",
            *others,
            *_EASIER_TARGET,
        )
    trials = math.exp(route.log_trials)
    return ExactSampler(envelope, readout, as_real(trials), trials, others)


def sample(
    key: jax.Array,
    target: LatticeGaussian,
    num_samples: int,
    *,
    max_trials: float | None = None,
    devices: Devices = None,
) -> Draws:
    """Exact, independent draws at any σ, with coefficients in the caller's basis.

    A Klein draw is kept with probability ∏ ρ(Z) at its centres over ∏ ρ(Z) at 0, which takes
    1/δ trials on average. See `exact_sampler` to plan once and draw often.

    >>> deep_hole = lgs.LatticeGaussian(lgs.named_lattice("E8"), 0.1, center=np.eye(8)[0])
    >>> len(np.unique(lgs.sample(jax.random.key(0), deep_hole, 1000).points, axis=0))
    16
    """
    return exact_sampler(target).sample(key, num_samples, max_trials=max_trials, devices=devices)


def _groups(count: int, shared: Any, _: None, mesh: Mesh | None) -> Tiling:
    """Groups fill independently. Their size ignores devices and cores, so the draws do too.

    It takes few values, so that another count seldom compiles again.
    """
    source, scale = shared[1], next_power_of_two(count)
    lanes = busy_lanes(source.dimension)
    size = int(np.clip(next_power_of_two(scale // 16 // lanes), 2, 32)) * lanes
    if scale < size:
        cheap = next_power_of_two(int(_CHEAP_WORK / source.cost)) if on_cpu() else 1
        size = min(max(scale, cheap), size)
    return Tiling.fixed(count, size, mesh)


@tiled(_groups)
def _sample(shared: Any, numbers: jax.Array, *_: None) -> Draws:
    words, source, readout, allowance, num_samples = shared
    size, stream = len(numbers), Stream.from_words(words).child(numbers[0])
    wanted = jnp.clip(num_samples - numbers[0], 0, size)
    steps, filled, trials = fill(source, stream, size, allowance, wanted)
    return readout.draws(steps, trials, jnp.arange(size, dtype=jnp.int32) < filled)
