"""No edit in place can outdate a plan, however the object was obtained."""

import copy
import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs

COPIES = {
    "original": lambda value: value,
    "shallow": copy.copy,
    "deep": copy.deepcopy,
    "pickled": lambda value: pickle.loads(pickle.dumps(value)),
    "protocol 5": lambda value: pickle.loads(pickle.dumps(value, 5)),
    "mapped": lambda value: jax.tree.map(np.array, value),
}


def assert_unchanging(value):
    for name in (name for name in dir(value) if not name.startswith("_")):
        member = getattr(value, name)
        if isinstance(member, lgs.Lattice):
            assert_unchanging(member)
        if isinstance(member, np.ndarray):
            with pytest.raises(ValueError, match="read-only"):
                member *= 2
        if name in vars(value):
            with pytest.raises(AttributeError, match="cannot be assigned"):
                setattr(value, name, member)
            with pytest.raises(AttributeError, match="cannot be assigned"):
                delattr(value, name)


@pytest.mark.parametrize("how", COPIES)
def test_copies_are_read_only(how):
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(cases.SKEWED), 0.5, [1, 2, 3.5])
    closed = lgs.theta_series(lgs.named_lattice("D4"))
    for value in (target, lgs.mhk(target), closed, target.theta_series(sigma_range=(0.4, 0.6))):
        assert_unchanging(COPIES[how](value))


def test_old_pickles_are_read_only():
    paths = (Path(__file__).parents[1] / "pickles").glob("*/*.float32.pickle.gz")
    values = [pickle.loads(gzip.decompress(path.read_bytes())) for path in paths]
    planned = [
        v for v in values if isinstance(v, lgs.Lattice | lgs.LatticeGaussian | lgs.ThetaSeries)
    ]
    assert len(planned) > 3
    for value in planned:
        assert_unchanging(value)


def test_a_failed_edit_leaves_the_target_alone():
    target = lgs.LatticeGaussian(lgs.named_lattice("Z2"), 0.5)
    with pytest.raises(ValueError, match="read-only"):
        target.sigma *= 2
    assert target.sigma == 0.5


def test_the_callers_arrays_stay_the_callers():
    sigma, vector, basis = np.array(0.5), np.ones(2), np.eye(2)
    lattice = jax.tree.map(lambda _: basis[:], lgs.named_lattice("Z2"))
    target = lgs.LatticeGaussian(lattice, sigma, vector, shift=vector)
    for array in (sigma, vector, basis):
        array *= 2
    assert (target.sigma, target.center[0], target.shift[0], lattice.basis[0, 0]) == (0.5, 1, 1, 1)
