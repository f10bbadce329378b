import logging
import os
import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
from jaxlgs.core import machine, threads

CASE = cases.NARROW["off-centre"]


def results(key):
    target, centers = CASE.target(), np.random.default_rng(0).normal(size=(9001, 3))
    return (
        lgs.run_chains(key, lgs.mhk(target), 4001, 3).positions,
        lgs.sample(key, target, 20_001).points,
        lgs.sample_at_centers(key, target.lattice, 0.5, centers).points,
    )


@pytest.mark.slow
def test_results_ignore_the_number_of_threads(key, x64, monkeypatch):
    monkeypatch.setattr(threads, "num_threads", lambda: 1)
    alone = results(key)
    monkeypatch.setattr(threads, "num_threads", lambda: 5)
    for ours, theirs in zip(results(key), alone, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_result_stays_on_the_device_of_its_key(key):
    device = jax.devices()[2]
    draws = lgs.klein_sample(jax.device_put(key, device), CASE.target(), 9001)
    assert draws.points.devices() == {device} and float(draws.num_trials) == 9001


def test_another_count_compiles_nothing_and_extends_the_draws(key, caplog):
    first = lgs.sample(key, CASE.target(), 1000)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        others = [lgs.sample(key, CASE.target(), count) for count in (1001, 1100, 37, 20_011)]
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(np.asarray(others[1].points)[:1000], first.points)
    assert [len(each.points) for each in others] == [1001, 1100, 37, 20_011]


def test_users_and_affinity_limit_the_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 3, 4}, raising=False)
    monkeypatch.setattr(machine, "core_quota", lambda: 64)
    for asked, expected in (("", 3), ("2", 2), ("99", 3)):
        monkeypatch.setenv(machine.THREADS, asked)
        assert machine.num_threads() == expected
    monkeypatch.setenv(machine.THREADS, "0")
    with pytest.raises(ValueError, match="JAXLGS_NUM_THREADS"):
        machine.num_threads()


@pytest.mark.parametrize(
    ("group", "kind", "files"),
    [
        ("0::/job/step", "cgroup2", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 1"}),
        ("3:cpu,cpuacct:/", "cgroup", {"cpu.cfs_quota_us": "150", "cpu.cfs_period_us": "50"}),
    ],
)
def test_a_quota_limits_the_threads(tmp_path, group, kind, files):
    files = {f"sys/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": group, "proc/self/mountinfo": f"3 2 0:2 / /sys rw - {kind} c rw"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.core_quota(tmp_path) == 3


ENDLESS = """
import signal, jax, jaxlgs as lgs
signal.signal(signal.SIGINT, signal.default_int_handler)
chain = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("D4"), 0.4))
def started(position):
    jax.debug.callback(lambda: print("running", flush=True))
    return position
try:
    lgs.run_chains(jax.random.key(0), chain, 3000, 10**4, 0, 10**5, observable=started,
                   keep_draws=False)
except KeyboardInterrupt:
    raise SystemExit(7)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_run_of_days():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE) as child:
        watchdog = threading.Timer(300, child.kill)
        watchdog.start()
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        child.communicate()
        watchdog.cancel()
    assert child.returncode == 7
