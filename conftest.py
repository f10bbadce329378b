"""Settings shared by the tests and by the examples in docstrings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlgs as lgs

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_default_device", jax.devices()[0])


@pytest.fixture(autouse=True)
def names_for_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        tmp_path = request.getfixturevalue("tmp_path")
        doctest_namespace.update(jax=jax, jnp=jnp, np=np, math=math, lgs=lgs, tmp_path=tmp_path)
