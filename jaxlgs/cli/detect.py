"""`jaxlgs detect`."""

import argparse
import os
import re

import jax
import numpy as np

from jaxlgs.cli import inputs
from jaxlgs.core import checks
from jaxlgs.core.errors import Refusal
from jaxlgs.files.archives import write_arrays
from jaxlgs.files.signals import ROLES, read_signals
from jaxlgs.files.writing import checked_destination
from jaxlgs.mimo import Constellation, bpsk, detect, pam, qam

_SHOWN = 3


def _constellation(name: str) -> Constellation:
    plain = re.sub(r"[-_ ]", "", name.lower()).replace("qpsk", "qam4")
    if plain == "bpsk":
        return bpsk()
    found = re.fullmatch(r"(qam|pam)?([0-9]{1,9})(?(1)|(qam|pam)?)", plain)
    try:
        if found:
            return (pam if "pam" in plain else qam)(int(found[2]))
    except Refusal:
        pass
    raise Refusal(f"unknown constellation {name!r}", "use qam4 to qam1024, pam2 to pam32, or bpsk")


def run(arguments: argparse.Namespace) -> None:
    constellation, draws = (
        _constellation(arguments.constellation),
        checks.count(arguments.draws, "--draws"),
    )
    given = {
        role: value.strip() for role in ROLES if (value := getattr(arguments, role)) is not None
    }
    output = checked_destination(
        arguments.output, (".npz", ".npy", ".mat"), [arguments.file or "", *given.values()]
    )
    if "noise_variance" in given and not os.path.exists(given["noise_variance"]):
        try:
            given["noise_variance"] = float(given["noise_variance"])
        except ValueError:
            raise Refusal("--noise-variance is neither a file nor a number") from None
    arrays, is_batch_last = read_signals(arguments.file, given, arguments.batch)
    key = jax.random.key(np.uint32(inputs.seed_from(arguments)))
    received, channel, variance, prior = map(arrays.get, ROLES)
    found = detect(key, received, channel, variance, constellation, prior, num_draws=draws)
    llr, symbols = map(np.asarray, found)

    vectors, (antennas, streams) = llr.reshape(-1, *llr.shape[-2:]), arrays["channel"].shape[-2:]
    print(
        f"{len(vectors):,} vectors, {antennas} antennas, {streams} streams of {llr.shape[-1]} bits"
    )
    if llr.size:
        doubt = np.exp(-np.logaddexp(0, abs(llr))).mean()
        print(f"the LLRs, log P(1) / P(0), foretell a bit error rate of {doubt:.3g}")
    if output is None:
        for vector in vectors[:_SHOWN]:
            print(" ".join(f"{value:.3g}" for value in vector.flat))
        return
    if is_batch_last:
        llr, symbols = np.moveaxis(llr, (-2, -1), (0, 1)), np.moveaxis(symbols, -1, 0)
    write_arrays(output, {"llr": llr, "symbols": symbols})
    print(f"wrote {output}, with LLRs of shape {llr.shape}")
