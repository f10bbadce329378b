"""A bound on SMK's total variation from the meeting times of coupled chains.

X starts from an exact draw, and so always has the target's law. If it runs L moves ahead of Y and
they meet at X's move τ, then TV(t) ≤ P(τ − L > t). A partner that shared Y's start would share its
traps too, and meet it at once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.convergence.witness import Witness
from jaxlgs.core import checks
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import BudgetError, Refusal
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

    Each chain is coupled with a partner that starts from an exact draw, `lag` moves earlier. So a
    mode that the chains never reach shows as pairs that never meet, and is refused.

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

    draw_key, move_key = jax.random.split(key)
    try:
        partners = Witness.of(algorithm).draw(draw_key, num_pairs)
    except BudgetError as error:
        raise BudgetError(
            f"only exact partners can reveal a trap, but {error.cause}",
            "lower num_pairs",
            "raise sigma, or reduce the basis further",
        ) from None
    inputs = key_words(move_key), algorithm, start, jnp.asarray(partners.T, start.dtype)
    times, has_moved = map(np.asarray, _meet(*inputs, lag, max_moves))
    if has_moved.sum() < _FEWEST_MOVERS:
        raise Refusal(
            f"only {has_moved.sum()} of {num_pairs} chains moved within the lag, so their "
            "meetings say nothing of convergence",
            "raise lag or proposal_sigma",
        )
    if (times > max_moves).any():
        raise Refusal(
            f"{(times > max_moves).sum()} of {num_pairs} pairs had not met after {max_moves} "
            f"moves, so the total variation may still be {(times > max_moves).mean():.2g}",
            "raise max_moves or tune proposal_sigma",
        )
    bound = (num_pairs - np.cumsum(np.bincount(times - lag))) / num_pairs
    return CouplingBound(bound, np.sqrt(bound * (1 - bound) / (num_pairs - 1)), times)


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


@compiled()
def _meet(
    words: jax.Array,
    chain: SymmetricChain,
    position: jax.Array,
    partners: jax.Array,
    lag: jax.Array,
    max_moves: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    num_pairs = partners.shape[1]
    stream = Stream.from_words(words).at_lanes(jnp.arange(num_pairs))
    start = chain._start(jnp.repeat(position[:, None], num_pairs, axis=1))

    def move(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, leader, follower, times, has_moved = carry
        leader, follower = _coupled_move(chain, stream.child(number), leader, follower)
        number, is_waiting = number + 1, number < lag
        follower = jax.tree.map(functools.partial(jnp.where, is_waiting), start, follower)
        is_together = (leader.position == follower.position).all(axis=0)
        has_left = (leader.position != partners).any(axis=0)
        times = jnp.where(is_together & (number >= lag), jnp.minimum(times, number), times)
        return number, leader, follower, times, has_moved | (is_waiting & has_left)

    def is_open(carry: tuple[Any, ...]) -> jax.Array:
        number, _, _, times, has_moved = carry
        is_refused = (number >= lag) & (has_moved.sum() < _FEWEST_MOVERS)
        return (number < max_moves) & (times > max_moves).any() & ~is_refused

    times = jnp.full(num_pairs, max_moves + 1)
    return jax.lax.while_loop(
        is_open,
        move,
        (0, chain._start(partners), start, times, jnp.zeros(num_pairs, bool)),
    )[3:]
