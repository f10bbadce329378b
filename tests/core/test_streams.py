import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest

import oracles
from jaxlgs.core.streams import Purpose, Stream, key_words, threefry


def test_the_generator_is_jaxs_threefry():
    words = jnp.asarray(np.random.default_rng(0).integers(0, 2**32, 1002, np.uint32))
    ours = threefry(words[0], words[1], words[2:502], words[502:])
    theirs = jax.extend.random.threefry_2x32(words[:2], words[2:])
    np.testing.assert_array_equal(np.concatenate(ours), theirs)


def test_purposes_indices_and_children_are_independent(key, x64):
    stream = Stream.from_words(key_words(key)).at_lanes(jnp.arange(50_000))
    pair = stream.signed_uniform_pair(Purpose.LEVEL, 3)
    sources = [stream, stream.child(0), stream.child(1), stream.child(0).child(0)]
    columns = [pair.real, pair.imag, stream.signed_uniform(Purpose.ACCEPT, 1)]
    columns = np.array(columns + [source.signed_uniform(Purpose.ACCEPT) for source in sources])
    assert oracles.uniformity_p_value((columns + 1) / 2) > oracles.LEVEL
    correlations = np.corrcoef(columns) - np.eye(len(columns))
    assert np.abs(correlations).max() < 5.5 / np.sqrt(50_000)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_vmapped_keys_of_any_kind_all_count(impl):
    words = jax.vmap(key_words)(jax.random.split(jax.random.key(0, impl=impl), 8))
    assert len(np.unique(words, axis=0)) == 8
