import numpy as np
import pytest
import scipy.io

import jaxlgs as lgs

MATRIX = np.array([[1.5 + 2j, -3 - 0.25j], [0.125j, 4], [-1e-3 + 1j, 2 - 7j]])
TEXTS = {
    "writematrix": "1.5+2i,-3-0.25i\r\n0+0.125i,4+0i\r\n-0.001+1i,2-7i\r\n",
    "disp": "  1.5000 + 2.0000i  -3.0000 - 0.2500i\n  0.0000 + 0.1250i   4.0000 + 0.0000i\n"
    " -0.0010 + 1.0000i   2.0000 - 7.0000i",
    "source": "H = [1.5+2i, -3-0.25i; 0.125i, 4; -1e-3+1i, 2-7i];",
    "list": str(MATRIX.tolist()),
    "printed": str(MATRIX),
    "repr": repr(MATRIX),
    "padded": np.array2string(MATRIX, suppress_small=True),
    "pandas": ",0,1\n0,(1.5+2j),(-3-0.25j)\n1,0.125j,(4+0j)\n2,(-0.001+1j),(2-7j)\n",
    "semicolons": "a;b\n1,5+2i;-3-0,25i\n0,125i;4\n-0,001+1i;2-7i",
}
WRITERS = {
    "savetxt": lambda file: np.savetxt(file, MATRIX),
    "savetxt, commas": lambda file: np.savetxt(file, MATRIX, delimiter=","),
    "npy": lambda file: np.save(file, MATRIX),
    "npz": lambda file: np.savez(file, H=MATRIX),
    "mat": lambda file: scipy.io.savemat(file, {"H": MATRIX, "note": "text"}),
    **{name: lambda file, text=text: file.write(text.encode()) for name, text in TEXTS.items()},
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_complex_matrix_loads_as_its_embedding(tmp_path, name):
    with open(tmp_path / "matrix", "wb") as file:
        WRITERS[name](file)
    found = lgs.read_lattice(tmp_path / "matrix", layout="columns")
    np.testing.assert_array_equal(found.basis, lgs.Lattice.from_complex(MATRIX).basis)
    np.testing.assert_array_equal(lgs.read_centers(tmp_path / "matrix"), lgs.embed_complex(MATRIX))


def test_rows_a_channel_and_a_hermitian_gram_matrix(tmp_path):
    basis, path = lgs.Lattice.from_complex(MATRIX).basis, tmp_path / "arrays.npz"
    for arrays in (
        {"B": MATRIX.T},
        {"channel": MATRIX, "y": MATRIX[:, 0]},
        {"gram": MATRIX.conj().T @ MATRIX},
    ):
        np.savez(path, **arrays)
        found = lgs.read_lattice(path).basis
        np.testing.assert_allclose(found.T @ found, basis.T @ basis, atol=1e-12)


def test_a_real_mat_file_and_integers_that_a_complex_would_round(tmp_path):
    scipy.io.savemat(tmp_path / "real.mat", {"B": np.array([[2, 0], [1, 2**60]])})
    assert lgs.read_lattice(tmp_path / "real.mat").exact_points([0, 1]).tolist() == [1, 2**60]
    for text in (f"{2**60 + 1}+1i,0\n0,1", f"{2**60 + 1},0\n0,1i"):
        (tmp_path / "large.csv").write_text(text)
        with pytest.raises(ValueError, match="too large for a complex"):
            lgs.read_lattice(tmp_path / "large.csv")


@pytest.mark.parametrize("first", ["1+2I,3-1J", "(1+2J), (3-1J)", "（1+2j）, （3-1j）"])
def test_other_spellings_of_the_first_row(tmp_path, first):
    (tmp_path / "m.csv").write_text(f"{first}\n2i,4", encoding="utf-8")
    expected = lgs.embed_complex(np.array([[1 + 2j, 3 - 1j], [2j, 4]]))
    np.testing.assert_array_equal(lgs.read_centers(tmp_path / "m.csv"), expected)


@pytest.mark.parametrize("first", ["«1+2j»,«3-1j»", "~1.5,~2.5", "$1,$2", "'1,'2"])
def test_a_first_row_of_marked_numbers_is_no_heading(tmp_path, first):
    (tmp_path / "m.csv").write_text(f"{first}\n2,4", encoding="utf-8")
    with pytest.raises(ValueError, match=r"line 1: .* is not a number"):
        lgs.read_lattice(tmp_path / "m.csv")
