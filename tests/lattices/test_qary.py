import numpy as np
import pytest

import jaxlgs as lgs
from jaxlgs.lattices.qary import ModularSystem


@pytest.mark.parametrize("modulus", [7, 12, 2**64 + 13])
def test_qary_lattices_are_dual_up_to_the_modulus(modulus):
    matrix = np.array([[1, 0, 5, 2**40 + 3], [0, 1, 6, 3**30]], object)
    kernel, image = (lgs.qary_lattice(matrix, modulus, kind, True) for kind in ("kernel", "image"))
    kernel_rows, image_rows = (each.exact_points(np.eye(4, dtype=int)) for each in (kernel, image))
    assert not (kernel_rows @ matrix.T % modulus).any()
    assert not (kernel_rows @ image_rows.T % modulus).any()
    assert [kernel.log_volume, image.log_volume] == pytest.approx([2 * np.log(float(modulus))] * 2)


@pytest.mark.parametrize("modulus", [2, 360, 2**31 - 1, 2**31 - 2, 2**40, 2**63 - 25, 6**40])
def test_a_batch_of_syndromes_is_solved_for_any_modulus(modulus):
    rng = np.random.default_rng(0)
    matrix, secrets = (rng.integers(2**62, size=(k, 6)).astype(object) ** 2 for k in (4, 20))
    matrix[1], matrix[3] = 6 * matrix[1], matrix[0] + matrix[2]
    syndromes = secrets @ matrix.T % modulus
    solutions = ModularSystem.of(matrix % modulus, modulus).solve(syndromes)
    assert (solutions.astype(object) @ matrix.T % modulus == syndromes).all()
