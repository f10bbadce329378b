"""Running many chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.convergence.burn_in import burn_in_for
from jaxlgs.convergence.witness import Witness
from jaxlgs.core import checks
from jaxlgs.core.arrays import next_power_of_two
from jaxlgs.core.devices import Devices, on_cpu, placed_by
from jaxlgs.core.errors import Refusal
from jaxlgs.core.progress import stoppable
from jaxlgs.core.pytrees import host_field, pytree, static_field
from jaxlgs.core.streams import key_words, same_key
from jaxlgs.core.tracing import is_outermost, known_or
from jaxlgs.runner.loop import Options, Schedule, revive_states, run_loop, start_states
from jaxlgs.samplers.chain import Chain, device_positions

MAX_MOVES = 2**31 - 1024
_FEW_CHAINS = 128
_POLLED_WORK = 2**25


class RunState(NamedTuple):
    """Where a run ended: each chain's state, and the number of moves made so far."""

    states: Any
    num_moves: jax.Array


@pytree
class Run:
    """The result of `run_chains`.

    positions: (chain, draw, n), after burn_in + thin moves, burn_in + 2 thin moves, and so on.
    acceptance_rate, move_rate: (chain,), the share of all this call's moves that were accepted,
        and that changed the position. NaN if a traced target was bad.
    means: each chain's mean of `observable` over the draws, or None.
    final_state: pass it as `initial_state` to go on.
    burn_in, delta_source: with `total_variation`, the burn-in chosen, and whether the rate behind
        it was "certified", "estimated", or "bounded": the safe end of a wide bracket.
    """

    positions: jax.Array
    acceptance_rate: jax.Array
    move_rate: jax.Array
    means: Any
    final_state: RunState
    burn_in: int = static_field()
    delta_source: str | None = static_field()
    _witness: Witness | None = host_field()


def run_chains(
    key: jax.Array,
    algorithm: Chain,
    num_chains: int,
    num_draws: int,
    burn_in: int = 0,
    thin: int = 1,
    initial_position: Any = None,
    *,
    total_variation: float | None = None,
    initial_state: RunState | None = None,
    observable: Callable[[jax.Array], Any] | None = None,
    keep_draws: bool = True,
    progress: bool = False,
    devices: Devices = None,
) -> Run:
    """Runs `num_chains` independent chains, and keeps `num_draws` positions of each.

    Chains start at Babai's point, or at `initial_position`, of shape (n,) or (num_chains, n).
    For `mhk`, `mtmk` and `particle_mhk`, `total_variation` replaces `burn_in` with the moves that
    bring every draw that close to the target. `observable(position)` is averaged as the run
    goes, and with `keep_draws=False` nothing else is stored.

    A move's random numbers depend only on the key, the chain's number and the move's number.
    So a run continued from `initial_state=run.final_state` with the same key equals one long
    run, and the devices used make no difference beyond rounding.

    >>> algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4))
    >>> run = lgs.run_chains(jax.random.key(0), algorithm, 1000, 10, total_variation=1e-6)
    >>> run.positions.shape, run.burn_in, run.delta_source
    ((1000, 10, 8), 24, 'certified')
    """
    checks.require_type(algorithm, Chain, "the algorithm must come from mhk, smk or their kin")
    num_chains = checks.count(num_chains, "num_chains")
    num_draws = checks.count(num_draws, "num_draws")
    burn_in, thin = checks.count(burn_in, "burn_in", minimum=0), checks.count(thin, "thin")
    values = num_chains * algorithm._plan.dimension * (num_draws * keep_draws + 2)
    remedy = "keep fewer draws (raise thin instead), or pass an observable and keep_draws=False"
    checks.require_memory(values, f"{num_chains} chains of {num_draws} draws", remedy)

    delta_source = None
    if total_variation is not None:
        if burn_in:
            raise Refusal("total_variation chooses the burn-in", "give one of the two, not both")
        burn_in, delta_source, _ = burn_in_for(algorithm, total_variation)
    start = _starting_point(algorithm, num_chains, initial_position, initial_state)
    num_moves = burn_in + thin * num_draws
    if num_moves + int(known_or(start.num_moves, 0)) > MAX_MOVES:
        raise Refusal(
            f"one key numbers at most {MAX_MOVES} moves",
            "run fewer, then start again from the last positions with a new key",
        )

    words = key_words(key if initial_state is None else same_key(key))
    with placed_by(devices, words, algorithm, start), stoppable() as ticket:
        is_eager_cpu = is_outermost() and on_cpu()
        polling = _polling(algorithm, num_chains, num_moves) if is_eager_cpu else 0
        lengths = None if is_eager_cpu else (burn_in, thin)
        options = Options(num_draws, keep_draws, observable, progress, lengths, polling)
        schedule = Schedule(
            start.num_moves, np.int32(burn_in), np.int32(thin), np.int32(num_chains), ticket
        )
        inputs = num_chains, (words, algorithm, schedule), start.states, options
        positions, accepted, moved, means, states = run_loop(
            *inputs, devices=devices, is_large=num_chains > _FEW_CHAINS
        )
    end = RunState(states, start.num_moves + num_moves)
    return Run(positions, accepted, moved, means, end, burn_in, delta_source, Witness.of(algorithm))


def _polling(algorithm: Chain, num_chains: int, num_moves: int) -> int:
    """Only a tile that runs for seconds looks out for Ctrl-C, about ten times in each."""
    lanes = np.clip(num_chains, 16, algorithm._tile_lanes) * algorithm._sweeps_per_move
    moves = next_power_of_two(int(_POLLED_WORK / (lanes * algorithm._plan.cost)))
    return moves if num_moves > 16 * moves else 0


def _starting_point(
    algorithm: Chain, num_chains: int, position: Any, state: RunState | None
) -> RunState:
    n = algorithm._plan.dimension
    if state is None:
        positions = algorithm._plan.anchor
        if position is not None:
            positions = device_positions(position, n, "initial_position")
        if positions.shape not in ((n,), (num_chains, n)):
            raise Refusal(
                f"initial_position has shape {positions.shape}", f"give {(n,)} or {(num_chains, n)}"
            )
        return RunState(start_states(algorithm, positions, num_chains), jnp.int32(0))
    if position is not None:
        raise Refusal("give initial_position or initial_state, not both")
    checks.require_type(state, RunState, "initial_state must be the final_state of an earlier run")
    expected = jax.eval_shape(algorithm.init, algorithm._plan.anchor)
    if type(state.states) is not type(expected) or state.states.position.shape != (num_chains, n):
        raise Refusal(
            f"initial_state holds {state.states.position.shape[0]} chains of another run",
            "continue with the same algorithm and num_chains, or pass its positions as "
            "initial_position",
        )
    return RunState(revive_states(algorithm, state.states), jnp.asarray(state.num_moves, jnp.int32))
