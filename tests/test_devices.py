import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
from jaxlgs.core import devices as placement
from jaxlgs.core.compiling import compiled, tiled
from one_host import CASE, results


def assert_same(ours, theirs):
    """Rounding may alter one chain or draw in a thousand."""
    for name in ("chains", "draws"):
        first, second = (np.asarray(result[name]) for result in (ours, theirs))
        assert first.shape == second.shape
        assert (first != second).reshape(len(first), -1).any(axis=1).mean() <= 1e-3
    np.testing.assert_allclose(ours["scan"], theirs["scan"], atol=1e-5)


@pytest.mark.slow
def test_one_two_and_four_devices_agree():
    alone = results(None)
    assert_same(results(jax.devices()[:2]), alone)
    assert_same(results(jax.make_mesh((2, 2), ("rows", "columns"))), alone)


@pytest.mark.slow
def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script, output = Path(__file__).with_name("one_host.py"), tmp_path / "results.npz"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen([sys.executable, script, address, str(number), output], env=environment)
        for number in range(2)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_same(np.load(output), results(None))


@pytest.mark.slow
def test_calls_outside_jit_spread_over_the_local_devices(key):
    with jax.default_device(None):
        spread = results(None)
        assert all(len(result.devices()) == 4 for result in spread.values())
        few = lgs.run_chains(key, lgs.mhk(CASE.target()), 16, 10)
        assert len(few.positions.devices()) == 1
    assert_same(spread, results(None))


@pytest.mark.slow
def test_a_run_continues_on_other_devices(key):
    algorithm = lgs.smk(CASE.target())
    first = lgs.run_chains(key, algorithm, 3, 1, 20, devices=jax.devices())
    second = lgs.run_chains(
        key, algorithm, 3, 1, 20, initial_state=first.final_state, devices=jax.devices()[2:]
    )
    whole = lgs.run_chains(key, algorithm, 16, 10, 32)
    np.testing.assert_array_equal(second.positions[:, 0], whole.positions[:3, -1])


@pytest.mark.parametrize("devices", [[], 2, ["cpu"], [jax.devices()[0]] * 2])
def test_a_bad_list_of_devices_is_refused(key, devices):
    with pytest.raises(ValueError, match="devices"):
        lgs.klein_sample(key, cases.e8_at_s1(), 10, devices=devices)


@pytest.mark.parametrize("num_centers", [5, 9001], ids=["one tile", "three tiles"])
def test_draws_at_many_centres_ignore_the_devices(key, num_centers):
    lattice = CASE.target().lattice
    centers = np.random.default_rng(0).normal(size=(num_centers, len(lattice.basis)))
    alone = lgs.sample_at_centers(key, lattice, 0.5, centers)
    spread = lgs.sample_at_centers(key, lattice, 0.5, centers, devices=jax.devices()[:2])
    np.testing.assert_array_equal(spread.coefficients, alone.coefficients)
    assert spread.num_trials == alone.num_trials


@pytest.fixture
def gpu(monkeypatch):
    """The last device passes for a GPU. No other test may inherit the traces made for it."""
    last = jax.devices()[-1]
    monkeypatch.setattr(placement, "_platform_of", lambda each: "gpu" if each == last else "cpu")
    with jax.threefry_partitionable(False):
        yield last


def test_traces_follow_the_device_that_each_call_runs_on(gpu):
    inner = jax.jit(lambda _: placement.on_cpu())
    plain = compiled()(lambda value: inner(value))
    in_tiles = tiled(lambda count, _, __, mesh: placement.Tiling.of(count, 1, mesh))
    spread = in_tiles(lambda value, *_: inner(value)[None])

    def answers(value, devices=None):
        return bool(plain(value)), spread(
            1, value, None, None, devices=devices, is_large=False
        ).item()

    value, cpu = np.float32(0), jax.devices()[0]
    for _ in range(2):  # the second time from the caches
        assert answers(value) == (True, True)
        assert answers(value, [gpu]) == (True, False)
        assert answers(jax.device_put(value, gpu)) == (False, False)
        assert answers(jax.device_put(value, gpu), [cpu]) == (False, True)
        with jax.default_device(gpu):
            assert answers(value) == (False, False)
            assert answers(value, [cpu]) == (False, True)
            assert answers(jax.device_put(value, cpu)) == (True, True)
        with jax.default_device("cpu"):
            assert answers(value) == (True, True)


def test_a_sampler_takes_the_tiles_of_its_device(key, gpu):
    def has_one_tile(device):
        draw = jax.jit(lambda key: lgs.klein_sample(key, CASE.target(), 10_000, devices=[device]))
        return "u32[10000]" in str(draw.trace(key).jaxpr)

    assert has_one_tile(gpu) and not has_one_tile(jax.devices()[0])
