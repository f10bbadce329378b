"""A bound on SMK's total variation from the meeting times of lagged, coupled chains.

The method is Biswas, Jacob and Vanetti's L-lag coupling. If X runs L moves ahead of Y and they
meet at X's move τ, then TV(t) ≤ E[max(0, ⌈(τ − L − t) / L⌉)].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import require_concrete
from jaxlgs.klein.kernel import Sweep, retrace, sweep
from jaxlgs.samplers.chain import Chain, device_positions, select_lanes
from jaxlgs.samplers.smk import Jump, SymmetricChain, WalkState

_FEWEST_MOVERS = 30


class CouplingBound(NamedTuple):
    """`bound[t]` estimates an upper bound on the total variation after t moves.

    It ends at the last meeting. Values below about 1 / num_pairs are not resolved.
    """

    bound: np.ndarray
    standard_error: np.ndarray
    meeting_times: np.ndarray


def coupled_total_variation(
    key: jax.Array,
    algorithm: Chain,
    num_pairs: int = 4096,
    lag: int = 100,
    max_moves: int = 100_000,
    initial_position: Any = None,
) -> CouplingBound:
    """Estimates how far an `smk` chain is from the target at each move, from Babai's point.

    The bound is tight once `lag` is about the mixing time. Like any estimate from runs, it
    cannot see a mode that none of the pairs visits.

    >>> algorithm = lgs.smk(lgs.LatticeGaussian(lgs.named_lattice("A2"), sigma=0.8))
    >>> bound = lgs.coupled_total_variation(jax.random.key(0), algorithm).bound
    >>> bool(bound[0] > 0.5 > 0.05 > bound[20])
    True
    """
    if not isinstance(algorithm, SymmetricChain):
        raise Refusal("coupled_total_variation takes an smk chain", "for mhk use log_delta")
    require_concrete("coupled_total_variation", key, algorithm, initial_position)
    num_pairs = checks.count(num_pairs, "num_pairs", minimum=_FEWEST_MOVERS)
    lag = checks.count(lag, "lag")
    max_moves = checks.count(max_moves, "max_moves", minimum=lag + 1)
    n = algorithm._plan.dimension
    checks.require_memory(8 * num_pairs * n, "the pairs", "lower num_pairs")
    start = algorithm._plan.anchor
    if initial_position is not None:
        start = device_positions(initial_position, n, "initial_position").reshape(n)

    times, has_moved = map(
        np.asarray, _meet(key_words(key), algorithm, start, lag, max_moves, num_pairs)
    )
    if has_moved.sum() < _FEWEST_MOVERS:
        raise Refusal(
            f"only {has_moved.sum()} of {num_pairs} chains moved within the lag, so their "
            "meetings say nothing of convergence",
            "raise lag or proposal_sigma",
        )
    if (times > max_moves).any():
        raise Refusal(
            f"{(times > max_moves).sum()} of {num_pairs} pairs had not met after {max_moves} "
            "moves, and leaving them out would understate the bound",
            "raise max_moves or tune proposal_sigma",
        )
    return CouplingBound(*_lag_bound(times, lag), times)


def _lag_bound(times: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of J = ⌈(τ − L − t) / L⌉₊ and its error, from P(J ≥ j) = P(τ > t + jL)."""
    length = times.max() - lag + 1
    survival = 1 - np.cumsum(np.bincount(times, minlength=length + times.max() + lag)) / len(times)
    first, second = np.zeros(length), np.zeros(length)
    for j in range(1, times.max() // lag + 1):
        tail = survival[j * lag : j * lag + length]
        first, second = first + tail, second + (2 * j - 1) * tail
    return np.clip(first, 0, 1), np.sqrt(np.maximum(second - first**2, 0) / (len(times) - 1))


def _log_jump_probability(chain: SymmetricChain, jump: Sweep) -> jax.Array:
    scaled = jump.deviations / chain._plan.widths[:, None]
    return -(scaled * scaled).sum(axis=0) / 2 - jump.log_weight


def _coupled_move(
    chain: SymmetricChain, stream: Stream, leader: WalkState, follower: WalkState
) -> tuple[WalkState, WalkState]:
    """The follower proposes the leader's candidate as often as its own law allows.

    Otherwise it takes the opposite jump, which by the proposal's symmetry is exactly the rest of
    its law.
    """
    centred = chain._plan.centred()
    own, log_uniform = sweep(centred, stream), stream.log_uniform(Purpose.ACCEPT)
    gap = (leader.position - follower.position).astype(own.steps.dtype)
    joining = retrace(centred, own.steps + gap)
    log_ratio = _log_jump_probability(chain, joining) - _log_jump_probability(chain, own)
    joins = (stream.log_uniform(Purpose.CHOICE) <= log_ratio) | (gap == 0).all(axis=0)
    steps, deviations = select_lanes(joins, joining[:2], (-own.steps, -own.deviations))
    return (
        chain._advance(leader, Jump(own.steps, own.deviations, log_uniform))[0],
        chain._advance(follower, Jump(steps, deviations, log_uniform))[0],
    )


@compiled("num_pairs")
def _meet(
    words: jax.Array,
    chain: SymmetricChain,
    position: jax.Array,
    lag: jax.Array,
    max_moves: jax.Array,
    num_pairs: int,
) -> tuple[jax.Array, jax.Array]:
    stream = Stream.from_words(words).at_lanes(jnp.arange(num_pairs))
    start = chain._start(jnp.repeat(position[:, None], num_pairs, axis=1))

    def move(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, leader, follower, times, has_moved = carry
        leader, follower = _coupled_move(chain, stream.child(number), leader, follower)
        number, is_waiting = number + 1, number < lag
        follower = jax.tree.map(functools.partial(jnp.where, is_waiting), start, follower)
        is_together = (leader.position == follower.position).all(axis=0)
        times = jnp.where(is_together & (number >= lag), jnp.minimum(times, number), times)
        return number, leader, follower, times, has_moved | (is_waiting & ~is_together)

    times = jnp.full(num_pairs, max_moves + 1)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < max_moves) & (carry[3] > max_moves).any(),
        move,
        (0, start, start, times, jnp.zeros(num_pairs, bool)),
    )[3:]
