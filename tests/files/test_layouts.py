"""Files as catalogues, challenges and algebra systems write them."""

from pathlib import Path

import numpy as np
import pytest

import jaxlgs as lgs

ROWS = [[3, 1, 0], [-1, 4, 2]]
GRAM = [[6, 1, -2], [1, 5, 0], [-2, 0, 7]]
FPLLL, PRINTED = "[[3 1 0]\n[-1 4 2]\n]\n", "[ 6 1 -2]\n[ 1 5 0]\n[-2 0 7]\n"
TABLE, SQUARE = "3 1 0\n-1 4 2\n", "6 1 -2\n1 5 0\n-2 0 7\n"
BASES = {
    "catalogue": f"%NAME\nL 7\n%DIMENSION\n2\n%BASIS\n2 3\n{TABLE}%DET\n209\n",
    "catalogue, wrapped": "%BASIS\n2 3\n3 1\n0 -1\n4 2\n",
    "catalogue of both": f"%GRAM\n2 0\n10\n1 21\n%BASIS\n2 3\n{TABLE}",
    "size line": f"2 3\n{TABLE}",
    "challenge": f"3\n2\n11\n{FPLLL}",
    "titled challenge": f"n = 3\nq = 11\n{FPLLL}",
    "zero rows": "[[0 0 0]\n[0 0 0]\n[3 1 0]\n[-1 4 2]]",
    "target": f"{FPLLL}[1 2 3]",
    "magma": "B := Matrix(Rationals(), 2, 3,\n  \\[3,1,0,\n  -1,4,2]);",
    "magma lattice": "L := LatticeWithBasis(3, [3,1,0,-1,4,2]);",
    "magma, nested": "Lattice(Matrix(RealField(30), [[3,1,0],[-1,4,2]]))",
    "magma, printed": "Lattice of rank 2 and degree 3\nBasis:\n( 3 1 0)\n(-1 4 2)\n",
    "sage": "matrix(ZZ, 2, 3, [3,1,0,-1,4,2], sparse=True)",
    "sage, printed": "Basis matrix:\n[ 3 1 0]\n[-1 4 2]\nStandard scalar product\n",
    "download": "# a lattice\n\ndata = [\\\nMatrix([[3,1,0],[-1,4,2]])]\n",
    "pari, columns": "data = [\\\nMat([[3,1,0],[-1,4,2]]~)]",
    "pari, transposed": "[3,-1;1,4;0,2]~",
    "numpy": "np.array([[3,1,0],\n [-1,4,2]], dtype=np.int64)",
    "mathematica": "Out[12]= {{0.3*^1, 1.`20., 0}, {-1, 400*^-2, 2.`}}",
    "julia": "2×3 Matrix{Rational{Int64}}:\n  3//1 2//2 0//1\n -1//1 8//2 2//1\n",
    "remarks": 'x,y,z,comment\n3,1,0,\n-1,4,2,"2nd; long, skew"\n',
    "remarks of two lines": 'x,y,z,note\n3,1,0,"was\n7,7,7,once"\n-1,4,2,"long\nand skew"\n',
    "remarks that are numbers": "x,y,z,note\n3,1,0,1\n-1,4,2,2\n",
    "a title that ends like their heading": f"A short note\n{TABLE}",
    "remarks and units": "x,y,z,note\nmm,mm,mm,\n3,1,0,short\n-1,4,2,long\n",
    "wide digits": "３ 1 0\n-1 4 ２．0\n",
    "remarks, in any language": "x;Bemerkung;y;z\n3;kurz;1;0\n-1;sehr lang;4;2\n",
    "a sentence on its Gram matrix": f"# The Gram matrix has determinant 209\n{TABLE}",
    "json with curly quotes": '{"note": "the “good” one", "rows": [[3,1,0],[-1,4,2]]}',
}
GRAMS = {
    "catalogue": f"%GRAM\n3 3\n{SQUARE}",
    "catalogue, triangle": "%DIM\n3\n%GRAM\n3 0\n6\n1 5\n-2 0 7\n%GROUP\n1\n3 3\n" + SQUARE,
    "catalogue, flat triangle": "%GRAM\n3 0\n6 1 5 -2 0 7\n",
    "title": f"Gram matrix:\n{SQUARE}",
    "comment": f"# Gram matrix of L7\n3\n{SQUARE}",
    "upper triangle": "Gram\n6 1 -2\n5 0\n7\n",
    "variable": f"gram_matrix = {GRAM}",
    "magma": "LatticeWithGram(3, [6,1,-2, 1,5,0, -2,0,7]);",
    "magma, triangle": "LatticeWithGram(3, [6, 1,5, -2,0,7]);",
    "magma, nested": f"LatticeWithGram(Matrix({GRAM}));",
    "magma, symmetric": "SymmetricMatrix(Integers(), [6, 1,5, -2,0,7]);",
    "printed": f"Standard basis\nInner product matrix:\n{PRINTED}",
}


@pytest.fixture
def read(tmp_path):
    def read(content, reader=lgs.read_lattice, **options):
        path = tmp_path / "lattice"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return read


def assert_has_gram(lattice, gram):
    np.testing.assert_allclose(lattice.basis.T @ lattice.basis, gram, atol=1e-12)


def spellings(text):
    return text, text.replace("\n", " \r\n\r\n").encode("utf-16"), f"# saved today\n{text}"


@pytest.mark.parametrize("name", BASES)
def test_bases(read, name):
    for content in spellings(BASES[name])[: 2 if "json" in name else 3]:
        assert read(content).basis.T.tolist() == ROWS


@pytest.mark.parametrize("name", GRAMS)
def test_a_gram_matrix_that_says_so_is_read_as_one(read, name):
    for content in spellings(GRAMS[name]):
        assert_has_gram(read(content), GRAM)
    with pytest.raises(ValueError, match="calls its matrix 'gram'"):
        read(GRAMS[name], layout="rows")


@pytest.mark.parametrize(
    "name", ["Foo", "np.float64", "torch.FloatTensor", "pd.DataFrame", "csr_matrix", "LLL"]
)
def test_any_name_may_wrap_the_entries(read, name):
    for arguments in (ROWS, f"ZZ, {ROWS}", f"{ROWS}, dtype=int32", "[3 1 0; -1 4 2]"):
        assert read(f"B = {name}({arguments});").basis.T.tolist() == ROWS


def test_an_unknown_name_does_not_settle_the_layout(read):
    assert read(f"GramMatrix({ROWS})").basis.T.tolist() == ROWS
    assert_has_gram(read(f"GramMatrix({GRAM})", layout="gram"), GRAM)
    with pytest.raises(ValueError, match="ambiguous"):
        read(f"GramMatrix({GRAM})")


def test_a_basis_is_measured_by_the_inner_product_after_it(read):
    lattice = read(f"Basis:\n( 3 1 0)\n(-1 4 2)\n\nInner Product Matrix:\n{PRINTED}")
    assert_has_gram(lattice, np.array(ROWS) @ GRAM @ np.array(ROWS).T)


@pytest.mark.parametrize(
    "text",
    [
        f"# This is a Gram matrix\n{SQUARE}",
        f"%GRAM\n3 3\n{SQUARE}%BASIS\n3 3\n{SQUARE}",
    ],
)
def test_the_layout_settles_what_the_text_leaves_open(read, text):
    with pytest.raises(ValueError, match="layout='gram' or layout='rows'"):
        read(text)
    assert_has_gram(read(text, layout="gram"), GRAM)
    assert read(text, layout="rows").basis.T.tolist() == GRAM


@pytest.mark.parametrize("title", ["", "# Gram-Schmidt norms vary\n", "From my program\n", "G =\n"])
def test_a_symmetric_basis_stays_a_basis(read, title):
    assert read(title + SQUARE).basis.T.tolist() == GRAM


def test_a_row_is_not_taken_for_a_size(read):
    assert read("%BASIS\n1 2\n3 4\n").basis.T.tolist() == [[1, 2], [3, 4]]
    assert read("2 2\n1 0\n0 1\n", layout="columns").basis.tolist() == [[2, 2], [1, 0], [0, 1]]
    assert read("2 2\n1 0\n0 1\n", lgs.read_centers).shape == (3, 2)
    assert_has_gram(read("2 2\n3 1\n1 3\n", layout="gram"), [[3, 1], [1, 3]])


@pytest.mark.parametrize(
    "text",
    [
        f"{FPLLL}[1 2.5 3]",
        f"2\n{FPLLL}[1 2.5 3]",
        "B = [3 1 0; -1 4 2];\nt = [1; 2.5; 3];",
        f"B = matrix({ROWS})\ntarget = vector([1, 5/2, 3])",
        f"Basis:\n{TABLE}Target:\n1 2.5 3\n",
    ],
)
def test_a_target_follows_its_basis(read, text):
    assert read(text).basis.T.tolist() == ROWS
    assert read(text, lgs.read_centers).tolist() == [1, 2.5, 3]


@pytest.mark.slow
def test_the_commands_use_the_target_unless_given_a_centre(command):
    Path("cvp.txt").write_text("[[3 0]\n[0 5]]\n[7 -9]")
    for options, point in (("", [6, -10]), ("--center 2,4", [3, 5])):
        assert command(f"decode cvp.txt {options}").out == "{} {}\n".format(*point)
        command(f"sample cvp.txt --sigma 0.1 --samples 10 --output x.npy {options}")
        assert np.load("x.npy").tolist() == [point] * 10
    assert command("decode cvp.txt --shortest").out in ("3 0\n", "-3 0\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FPLLL * 2, r"several lattices \(2 matrices, from lines 1, 4"),
        (f"data = [\\\nMatrix({GRAM}),\\\nMatrix({GRAM})]", "several lattices"),
        (f"Lattice 1\n{TABLE}Lattice 2\n{TABLE}", "several lattices"),
        (f"first\n{PRINTED}second\n{PRINTED}", "several lattices"),
        (f"{SQUARE}\n{SQUARE}", "several lattices"),
        (GRAMS["catalogue"] * 2, "several lattices"),
        (f'{{"gram": {[GRAM] * 3}}}', r"several lattices \(3"),
        ("2\n3\n11\n0.005\n[4 9 1]\n[[1 2]\n[3 4]\n[5 6]]", "LWE instance.*qary_lattice"),
        ("[[1 2]\n[3 4]\n[5 6]]\n[4 9 1]", "LWE instance"),
        (f"q = 11\nA = {GRAM}\nb = [4, 9, 1]", "LWE instance"),
        (f'{{"q": 11, "A": {GRAM}, "b": [4, 9, 1]}}', "LWE instance"),
        (f"matrix(GF(11), {ROWS})", "modulo q"),
        ('{"name": "表", "rows": [[1]]}'.encode("shift-jis"), "legacy encoding.*UTF-8"),
        ("x1,x2,x3\n", "line 1.*only a header"),
        ("%GRAM\n4 0\n", "only a header"),
        ("%GRAM\n3 0\n6\n1 5\n", "3 entries do not make a 3 × 3"),
        ("%BASIS\n2 3\n3 1\n0 -1 4 2\n", "do not make"),
        ("matrix(ZZ, 2, 2, [1,2,3])", "do not make"),
        ("Matrix(2, [3,1,0,-1,4,2])", "ambiguous.*both sizes"),
        (f"Transpose(Matrix({GRAM}))", "Transpose is not evaluated"),
        ("DiagonalMatrix([1, 2])", "not evaluated"),
        (f"mattranspose({GRAM})", "not evaluated"),
        (f"np.linalg.inv({GRAM})", "not evaluated"),
        (f"column_matrix({ROWS})", "not evaluated"),
        (f"Foo(3, {GRAM})", "not evaluated"),
        (f"Foo(Matrix({GRAM}))", "not evaluated"),
        (f"Basis:\n{PRINTED}Basis Denominator: 2\nInner Product Matrix:\n{PRINTED}", "line 5"),
        (f"{FPLLL}[1 2]", "target has 2 entries"),
        (f"{FPLLL}norms = [1 2 3]", "unclear what the vector"),
        (f"gram = {GRAM}\n[1 2 3]", "no coordinates"),
        ("3 1 0\n[-1 4 2]\n[0 0 1]\n", "line 1.*above the brackets"),
        ("x,y,z\n1,0,sqrt(2)\n0,1,pi\n", "not a number"),
        ("x,y,height\n1,0,1\n0,1,unknown\n", "line 3.*not a number"),
        ("[[0 0]\n[0 0]]", "dependent"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_refusal_says_what_the_file_seems_to_hold(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
