"""Work to compare across devices. As a script, it is one of two `jax.distributed` processes."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import cases
import jaxlgs as lgs

CASE = cases.NARROW["off-centre"]


def results(devices):
    """No size divides evenly among the devices."""
    key, target = jax.random.key(1), CASE.target()
    sigmas = np.geomspace(0.1, 3, 101)
    return {
        "chains": lgs.run_chains(key, lgs.mhk(target), 2001, 3, 20, devices=devices).positions,
        "draws": lgs.sample(key, target, 20_001, devices=devices).coefficients,
        "scan": lgs.log_delta(target.lattice, sigmas, CASE.center, devices=devices),
    }


if __name__ == "__main__":
    address, number, output = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    gathered = multihost_utils.process_allgather(results(jax.devices()), tiled=True)
    assert len(jax.devices()) == 2
    if number == "0":
        np.savez(output, **gathered)
