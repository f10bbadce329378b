import csv
import sys
from pathlib import Path

import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

CASE = cases.NARROW["off-centre"]
ON_CASE = f"basis.txt --sigma {CASE.sigma} --center {','.join(map(str, CASE.center))}"
HUGE = 10**40 + 7
PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def files(tmp_path):
    np.savetxt(tmp_path / "basis.txt", CASE.rows)
    (tmp_path / "knapsack.txt").write_text(f"[[{HUGE} 1 0]\n[{HUGE + 2} 0 1]]")
    (tmp_path / "ragged.txt").write_text("1 0\n1\n")
    (tmp_path / "dependent.txt").write_text("1 2\n2 4\n")
    (tmp_path / "tall.txt").write_text("1 0\n0 1\n1 1\n")


def integer_rows(text, separator):
    return np.array([[int(x) for x in line.split(separator)] for line in text.splitlines()], object)


@pytest.mark.slow
def test_the_main_job(command):
    result = command("sample E8 --s 1 --samples 40000 --output points.npy --plot")
    assert (result.status, result.err) == (0, "") and "2.2" in result.out
    norms = oracles.half_norms(np.load("points.npy"))
    assert oracles.e8_shell_law(cases.SIGMA_AT_S1).p_value(norms) > oracles.LEVEL
    assert Path("samples.png").read_bytes().startswith(PNG)
    assert not list(Path().glob("*points.npy?*"))


@pytest.mark.parametrize("method", ["exact", "mhk", "smk", "gibbs", "mtmk", "klein"])
def test_every_method_but_klein_writes_the_law(command, method):
    chains = "" if method in ("exact", "klein") else "--chains 12000"
    result = command(
        f"sample {ON_CASE} --method {method} --samples 12000 {chains} --coefficients --output x.csv"
    )
    p_value = CASE.law().p_value(np.loadtxt("x.csv", delimiter=","))
    assert (p_value < oracles.LEVEL) == ("klein is biased" in result.err) == (method == "klein")
    assert ("from 1/δ" in result.out) == (method in ("mhk", "mtmk"))


@pytest.mark.slow
def test_klein_gets_no_warning_where_it_is_right(command):
    result = command("sample basis.txt --sigma 3 --method klein --samples 12000")
    assert (result.status, result.err) == (0, "")


def test_the_seed_decides_the_draws(command):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        command(f"sample {ON_CASE} --samples 12000 --seed {seed} --output {name}.npy")
    a, b, c = (Path(f"{name}.npy").read_bytes() for name in "abc")
    assert a == b != c


@pytest.mark.slow
def test_huge_integers_are_written_exactly(command):
    center = f"{3 * HUGE} 3 0"
    line = f"sample knapsack.txt --sigma 2 --center {center} --samples 500 --output"
    assert command(f"{line} v.csv").status == command(f"{line} x.csv --coefficients").status == 0
    points, x = (integer_rows(Path(name).read_text(), ",") for name in ("v.csv", "x.csv"))
    assert (x @ np.array([[HUGE, 1, 0], [HUGE + 2, 0, 1]], object) == points).all()
    assert len(set(points[:, 0])) > 3 and np.abs(points[:, 0] - 3 * HUGE).max() < 20
    assert "write .csv" in command(f"{line} v.npy").err


@pytest.mark.slow
def test_stuck_chains_get_a_warning_and_rightly_still_ones_do_not(command):
    line = "sample Z3 --sigma 0.05 --method smk --samples 160 --chains 16 --center 0 0"
    stuck, still = command(f"{line} 0.5"), command(f"{line} 0.1")
    assert "stuck" in stuck.err
    assert still.err == "" and "R-hat       1.000" in still.out and "nan" not in still.out


def test_chains_that_move_in_one_coordinate_only_get_a_warning(command):
    Path("flat.txt").write_text("0.05 0 0\n0 0.05 0\n0 0 1\n")
    line = "sample flat.txt --sigma 0.05 --method smk --samples 160 --chains 16 --center 0 0"
    trapped, still = command(f"{line} 0.5"), command(f"{line} 0.1")
    assert "stuck: they miss" in trapped.err and "R-hat       inf" in trapped.out
    assert "they miss" not in still.err and "inf" not in still.out


@pytest.mark.slow
def test_delta_tabulates_and_finds_the_peak(command):
    result = command("delta E8 D4 --s 0.5 1 2 --output table.csv --plot curves.png")
    assert "1/δ = 2.259266 at σ = 0.39894, s = 1\n" in result.out
    assert "1/δ = 1.207107" in result.out and "s = 1.1892" in result.out
    with open("table.csv") as file:
        row = list(csv.DictReader(file))[1]
    assert float(row["inverse_delta"]) == pytest.approx(2.259266407796, abs=1e-9)
    assert (row["lattice"], row["mixing_time"], row["route"]) == ("E8", "8", "closed form")
    assert Path("curves.png").read_bytes().startswith(PNG)


def test_delta_shows_a_basis_before_and_after_reduction(command):
    command(f"delta {ON_CASE} --compare-reduced --output table.csv")
    with open("table.csv") as file:
        ours = [float(row["log_delta"]) for row in csv.DictReader(file)]
    bases = [lgs.Lattice.from_rows(CASE.rows, reduce) for reduce in (False, True)]
    peaks = [oracles.log_integer_mass(CASE.sigma / b.gram_schmidt_norms, 0).sum() for b in bases]
    np.testing.assert_allclose(ours, CASE.law().log_mass - np.array(peaks), atol=1e-9)


@pytest.mark.slow
def test_decode(command):
    Path("centres.csv").write_text(f"{HUGE},1.2,0\n{-2 * HUGE - 2},-1,-0.9\n")
    result = command("decode knapsack.txt --center centres.csv")
    assert result.out == f"{HUGE} 1 0\n{-2 * HUGE - 2} -1 -1\n" and "not a proof" in result.err
    assert command("decode knapsack.txt --shortest --trials 100").out in ("2 -1 1\n", "-2 1 -1\n")
    assert command("decode Z2 --center -1.2 2.7").out == "-1 3\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sample E8 --sigma 0", "positive"),
        ("sample E8 --sigma -1", "positive"),
        ("sample E8 --s nan", "NaN"),
        ("sample E8 --sigma inf", "infinity"),
        ("sample E8", "required"),
        ("sample E8 --sigma 1 --s 1", "not allowed"),
        ("sample E9 --sigma 1", "unknown lattice"),
        ("sample ragged.txt --sigma 1", "ragged"),
        ("sample dependent.txt --sigma 1", "dependent"),
        ("sample tall.txt --sigma 1", "more vectors"),
        ("sample . --sigma 1", "directory"),
        ("sample E8 --sigma 1 --center 1 2", "length 8"),
        ("sample E8 --sigma 1 --center missing.txt", "neither a file"),
        ("sample E8 --sigma 1 --samples 1000000000000000", "too large"),
        ("sample E8 --sigma 1e9", "--float64"),
        ("sample E8 --sigma 1 --method mhk --proposal-sigma 0.5", "narrower"),
        ("sample E8 --sigma 1 --plot nowhere/a.png", "folder that exists"),
        ("sample knapsack.txt --sigma 1 --no-reduce", "--reduce"),
        ("delta E8 --epsilon 3", "between 0 and 1"),
        ("delta E8 ragged.txt", "ragged"),
        ("decode E8", "--center"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, line, cause):
    Path("kept.csv").write_text("earlier work")
    before = sorted(Path().iterdir())
    result = command(f"{line} --output kept.csv")
    assert result.status == 2 and result.err.count("\n") == 1 and cause in result.err
    assert sorted(Path().iterdir()) == before and Path("kept.csv").read_text() == "earlier work"


def test_a_remedy_from_a_file_is_worded_for_whoever_asked(command):
    Path("marks.csv").write_text("1.250;0\n0;1\n")
    line = command("sample marks.csv --sigma 1").err
    assert "marks.csv: line 1" in line and line.endswith("; pass --decimal , or --decimal .\n")
    with pytest.raises(ValueError, match=r"marks.csv: line 1.*decimal=',' or decimal='\.'$"):
        lgs.read_lattice("marks.csv")


def test_a_file_name_is_never_reworded(command):
    assert "'max_trials.txt'" in command("sample max_trials.txt --sigma 1").err


def test_an_input_is_never_overwritten(command):
    Path("basis.csv").write_text("1,0\n0,1\n")
    assert "also an input" in command("sample basis.csv --sigma 1 --output basis.csv").err


def test_a_missing_matplotlib_names_its_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "the 'plot' extra" in command("sample E8 --sigma 1 --plot").err


def test_delta_prints_what_overflows_without_nan(command):
    result = command("delta Z2 --sigma 1e-200 1e-20 0.01 --center 0.5 0")
    assert result.status == 0
    assert "nan" not in result.out
    assert all(text in result.out for text in ("inf", "10^5.429e+38", "3.69e+542"))
