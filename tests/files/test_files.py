import io
import pickle
from fractions import Fraction

import numpy as np
import pytest

import jaxlgs as lgs
from jaxlgs.files import reading

ROWS = [[2, -1, 0], [0.5, 3, -1.25], [0, 7, 12]]
CSV = "2,-1,0\n0.5,3,-1.25\n0,7,12\n"
TEXTS = {
    "fplll": "[[2 -1 0]\n[0.5 3 -1.25]\n[0 7 12]\n]\n",
    "sage": "[   2   -1    0]\n[ 1/2    3 -5/4]\n[   0    7   12]\n",
    "sage, subdivided": "[2|-1 0]\n[-+----]\n[1/2|3 -5/4]\n[0|7 12]\n",
    "sage, constructor": "B = matrix(QQ, [[2,-1,0],[1/2,3,-5/4],[0,7,12]])",
    "pari": "%1 = [2, -1, 0; 1/2, 3, -5/4; 0, 7, 12]",
    "matlab": "B = [2 -1 0 % first\n 0.5 3 ...\n -1.25\n 0 7 12];",
    "mathematica": "{{2, -1, 0}, {1/2, 3, -5/4}, {0, 7, 12}}",
    "numpy": "array([[ 2.  , -1.  ,  0.  ],\n       [ 0.5 ,  3.  , -1.25],\n       [0., 7., 12.]])",
    "json list": "[\n [2,\n -1,\n 0],\n [5e-1, 3, -1.25],\n [0, 7, 12]\n]",
    "json object": '{"note": "x", "rows": [[2, -1, 0], ["1/2", 3, -1.25], [0, 7, 12]]}',
    "json columns": '{"columns": [[2, 0.5, 0], [-1, 3, 7], [0, -1.25, 12]]}',
    "json, commented": '// basis\n{"rows": [[2, -1, 0], [0.5, 3, -1.25], [0, 7, 12]]}',
    "json, marks in text": '{"a": "/* #", "rows": [[2, -1, 0], [0.5, 3, -1.25], [0, 7, 12]]}',
    "matlab display": "B =\n\n" + CSV.replace(",", "   "),
    "julia display": "3×3 Matrix{Float64} (dense):\n" + CSV.replace(",", "   "),
    "fenced": "```csv\nx,y,z\n" + CSV + "```\n",
    "closing delimiters": "x,y,z,\n" + CSV.replace("\n", ",\n"),
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "plain": CSV.replace(",", "   "),
    "quoted": '"2","-1","0"\n"0.5","3","-1.25"\n"0","7","12"\n',
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "blank rows": "\n" + CSV.replace("\n", "\n,,\n\n"),
    "comments": "# 3 by 3\n" + CSV.replace("\n", " # row\n") + "// end\n",
    "title and header": "Basis of 3 vectors\n\nx1,x2,x3\n" + CSV,
    "pandas": ",0,1,2\n0,2,-1,0\n1,0.5,3,-1.25\n2,0,7,12\n",
    "labelled rows": "b1,2,-1,0\nb2,0.5,3,-1.25\nb3,0,7,12\n",
    "unicode minus": CSV.replace("-", "−"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "excel hint": "sep=;\n" + CSV.replace(",", ";"),
}


@pytest.fixture
def file_of(tmp_path):
    def write(content):
        path = tmp_path / "basis"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", TEXTS)
def test_every_spelling_gives_the_same_basis(file_of, name, encoding):
    assert lgs.read_lattice(file_of(TEXTS[name].encode(encoding))).basis.T.tolist() == ROWS


def test_numpy_files(file_of):
    rows = np.array(ROWS)
    for content in (
        saved(np.save, rows),
        saved(np.save, np.asfortranarray(rows.astype(">f4"))),
        saved(np.savez, rows),
        saved(np.savez_compressed, rows=rows, modulus=7),
        saved(np.savez, columns=rows.T),
    ):
        assert lgs.read_lattice(file_of(content)).basis.T.tolist() == ROWS


def test_layouts(file_of):
    assert lgs.read_lattice(file_of(CSV), layout="columns").basis.tolist() == ROWS
    basis = lgs.read_lattice(file_of("[[2 1][1 2]]"), layout="gram").basis
    np.testing.assert_allclose(basis.T @ basis, [[2, 1], [1, 2]])


def test_entries_are_read_exactly(file_of):
    lattice = lgs.read_lattice(file_of("1/3 0\n0 0.1\n"))
    assert lattice.exact_points([1, 1]).tolist() == [Fraction(1, 3), Fraction(1, 10)]
    huge = file_of("[[1 0]\n[" + "7" * 5000 + " 1]]")
    assert np.abs(lgs.read_lattice(huge, reduce=True).basis).tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("seed", range(5))
def test_printed_floats_come_back_unchanged(file_of, seed):
    rows = np.random.default_rng(seed).normal(size=(3, 5)) * 10.0 ** (seed * 7 - 14)
    for content in (saved(np.savetxt, rows), repr(rows.tolist())):
        np.testing.assert_array_equal(lgs.read_lattice(file_of(content)).basis.T, rows)


def test_centres(file_of):
    for text in ("[1 2.5 -3]", "1\n2.5\n-3\n", "x;y;z\n1;2,5;-3"):
        assert lgs.read_centers(file_of(text)).tolist() == [1, 2.5, -3]
    assert lgs.read_centers(file_of(CSV)).tolist() == ROWS


def test_the_decimal_option_settles_an_ambiguous_table(file_of):
    path = file_of("1,250\t0\n0\t2\n")
    assert [lgs.read_lattice(path, decimal=mark).basis[0, 0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n3\n", "line 2.*ragged"),
        ("[[1 2]\n[3 4 5]]", "line 2.*ragged"),
        ("[[1 2]\n[3 4]", "never closed"),
        ("1,2\n3,x\n", "line 2.*not a number"),
        ("1,O\n0,1\n", "line 1.*not a number"),
        ("1,,2\n3,4,5\n", "line 1.*empty"),
        ("x,y,z,height\n1,0,0,\n0,1,0,\n", "line 2.*'height' is empty"),
        ("B =\n 1.0e+03 *\n 2 0 1\n 1 1 1\n", "line 2.*not a number"),
        ("O\n1\n2\n", "line 1.*not a number"),
        ("1,0\n#N/A,1\n", "line 2"),
        ("1 0\nnan 1\n", "line 2.*NaN"),
        ("1/0 0\n0 1\n", "divides by zero"),
        ("1,250\t0\n0\t2\n", "line 1.*ambiguous.*decimal"),
        ("1,5 2\n0,5 3\n", "ambiguous"),
        ("", "empty"),
        ("[" * 100_000, "nest past the limit"),
        ('{"rows": ' + "[" * 100_000, "nest past the limit"),
        ("1e999999999 0\n0 1", "exponent past the limit"),
        ("9" * 200_000, "longer than the limit"),
        (b"\x00\x01\x02\x03 abcdefgh", "binary"),
        (saved(np.savez, a=np.eye(2), b=np.eye(2)), "ambiguous which"),
        (saved(np.savez, np.eye(2))[:100], "damaged"),
        (saved(np.save, np.eye(9))[:200], "basis: "),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_file_is_refused_with_its_cause(file_of, content, message):
    with pytest.raises(ValueError, match=message):
        lgs.read_lattice(file_of(content))


def test_nothing_is_unpickled(file_of, monkeypatch):
    objects = np.array([[10**30, 0], [0, 1]], object)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for save in (np.save, np.savez):
        with pytest.raises(ValueError, match="pickled objects"):
            lgs.read_lattice(file_of(saved(save, objects)))


def test_size_limits_cover_compressed_data(file_of, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 10_000)
    for content in ("1 " * 6000, saved(np.savez_compressed, np.eye(100))):
        with pytest.raises(ValueError, match="exceed the limit"):
            lgs.read_lattice(file_of(content))
