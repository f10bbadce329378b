"""Settings shared by the tests and by the examples in docstrings."""

import atexit
import gc
import math
import os
import shutil
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlgs as lgs

# Compiling is most of the suite's time. Workers and child processes inherit these settings, and so
# share one cache and skip LLVM's slowest passes.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache := tempfile.mkdtemp())
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    atexit.register(shutil.rmtree, cache, ignore_errors=True)

jax.config.update("jax_traceback_in_locations_limit", 0)  # slow to lower under pytest's deep stack
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_default_device", jax.devices()[0])


@pytest.fixture(autouse=True)
def names_for_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        tmp_path = request.getfixturevalue("tmp_path")
        doctest_namespace.update(jax=jax, jnp=jnp, np=np, math=math, lgs=lgs, tmp_path=tmp_path)


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which every full collection would walk again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel holds memory maps, and Linux ends a process at 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="the first case of each test that is not marked slow"
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    first_cases = {}
    for item in items:
        if not item.get_closest_marker("slow"):
            first_cases.setdefault(item.nodeid.partition("[")[0], item)
    kept = set(first_cases.values())
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = first_cases.values()
