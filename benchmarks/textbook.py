"""MHK as a textbook would write it in JAX: one chain, a categorical a level, and a vmap."""

import functools

import jax
import jax.numpy as jnp


def klein(key, triangle, sigma):
    def visit(x, inputs):
        level, level_key = inputs
        center = -(triangle[level] @ x) / triangle[level, level]
        window = jnp.round(center) + jnp.arange(-8, 9)
        logits = -(((window - center) * triangle[level, level] / sigma) ** 2) / 2
        choice = jax.random.categorical(level_key, logits)
        return x.at[level].set(window[choice]), jax.nn.logsumexp(logits)

    n = len(triangle)
    inputs = jnp.arange(n), jax.random.split(key, n)
    x, log_masses = jax.lax.scan(visit, jnp.zeros(n), inputs, reverse=True)
    return x, log_masses.sum()


@functools.partial(jax.jit, static_argnames=("chains", "moves"))
def run_mhk(key, triangle, sigma, chains, moves):
    def move(state, move_key):
        proposal_key, accept_key = jax.random.split(move_key)
        proposal = klein(proposal_key, triangle, sigma)
        is_accepted = jnp.log(jax.random.uniform(accept_key)) < proposal[1] - state[1]
        return jax.tree.map(functools.partial(jnp.where, is_accepted), proposal, state), None

    def chain(chain_key):
        start = jnp.zeros(len(triangle)), jnp.array(-jnp.inf)
        return jax.lax.scan(move, start, jax.random.split(chain_key, moves))[0][0]

    return jax.vmap(chain)(jax.random.split(key, chains))
