from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxlgs as lgs
import oracles

QAM = lgs.mimo.qam(16)
Y, H, VARIANCE, BITS = oracles.mimo_problem(QAM.points, 3, 2, 10, 5)
DETECT = "detect --constellation 16-QAM"


def expected(prior=None):
    return lgs.mimo.detect(jax.random.key(0), Y, H, VARIANCE, QAM, prior).llr


@pytest.mark.slow
def test_numpy_files(command):
    np.savez("all.npz", y=Y, H=H, noise_variance=VARIANCE, prior=BITS)
    assert command(f"{DETECT} all.npz --output out.npz").status == 0
    with np.load("out.npz") as result:
        np.testing.assert_allclose(result["llr"], expected(BITS), 1e-5)
        assert result["symbols"].shape == (5, 2)
    np.save("y.npy", Y), np.save("h.npy", H)
    line = f"{DETECT} --received y.npy --channel h.npy --noise-variance {VARIANCE}"
    assert command(f"{line} --output out.npy").status == 0
    np.testing.assert_allclose(np.load("out.npy"), expected(), 1e-5)
    assert (
        "5 vectors" in command(line).out
        and "also an input" in command(f"{line} --output y.npy").err
    )


@pytest.mark.parametrize("is_last", [False, True])
def test_matlab_files_with_the_batch_at_either_end(command, is_last):
    y, h = (np.moveaxis(each, 0, -is_last) for each in (Y, H))
    scipy.io.savemat(
        "in.mat", {"y": y, "H": h, "N0": np.full(5, VARIANCE), "note": "text"}, do_compression=True
    )
    assert command(f"{DETECT} in.mat --output out.mat").status == 0
    np.testing.assert_allclose(
        np.moveaxis(scipy.io.loadmat("out.mat")["llr"], -is_last, 0), expected(), 1e-5
    )


def test_what_cannot_be_read_is_named(command):
    scipy.io.savemat("square.mat", {"y": Y[:3], "H": H[0], "N0": 1.0})
    Path("cut.mat").write_bytes(Path("square.mat").read_bytes()[:200])
    Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    Path("text.csv").write_text("1,2")
    np.savez("short.npz", y=Y, H=H)
    for arguments, message in {
        "square.mat": "--batch first",
        "cut.mat": "damaged",
        "new.mat": "-v7",
        "text.csv": "not a .npz",
        "short.npz": "pass --noise-variance",
        "short.npz --noise-variance -1": "must be positive",
        "short.npz --constellation 8psk": "qam4 to qam1024",
    }.items():
        result = command(f"{DETECT} {arguments} --output out.npz")
        assert result.status == 2 and message in result.err and not Path("out.npz").exists()
    assert command(f"{DETECT} square.mat --batch last").status == 0
