import numpy as np
import pytest

import jaxlgs as lgs


@pytest.mark.parametrize("modulus", [7, 12, 2**64 + 13])
def test_qary_lattices_are_dual_up_to_the_modulus(modulus):
    matrix = np.array([[1, 0, 5, 2**40 + 3], [0, 1, 6, 3**30]], object)
    kernel, image = (lgs.qary_lattice(matrix, modulus, kind, True) for kind in ("kernel", "image"))
    kernel_rows, image_rows = (each.exact_points(np.eye(4, dtype=int)) for each in (kernel, image))
    assert not (kernel_rows @ matrix.T % modulus).any()
    assert not (kernel_rows @ image_rows.T % modulus).any()
    assert [kernel.log_volume, image.log_volume] == pytest.approx([2 * np.log(float(modulus))] * 2)
