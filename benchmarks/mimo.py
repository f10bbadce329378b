"""MIMO detection beside Sionna's, on the same problems and cores: error rate (information)"""

import functools
import resource
import time

import jax
import numpy as np
import scipy.linalg

import jaxlgs as lgs
from benchmarks import common

# Streams and antennas, the order, the SNR in dB, the vectors, and any correlation of neighbours.
CASES = [
    (8, 16, 16, 4096, 0),
    (8, 16, 20, 8192, 0),
    (8, 64, 24, 2048, 0),
    (8, 64, 27, 2048, 0),
    (16, 16, 10, 2048, 0),
    (16, 16, 16, 2048, 0),
    (16, 16, 20, 8192, 0),
    (16, 64, 17, 1024, 0),
    (16, 64, 23, 1024, 0),
    (16, 64, 27, 2048, 0),
    (32, 16, 19, 1024, 0),
    (16, 16, 25, 2048, 0.7),
]
BATCH = 256  # of Sionna's calls, which slow down once theirs outgrow the cache
CODEWORDS, CODE_BITS, CODED_SNRS = 128, 1024, (11, 12, 13, 14)


def transmit(rng, bits, constellation, snr, correlation=0):
    def normal(*shape):
        return (rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]

    count, size = bits.shape[:2]
    channel, variance = normal(count, size, size), size / 10 ** (snr / 10)
    if correlation:
        root = np.linalg.cholesky(scipy.linalg.toeplitz(correlation ** np.arange(size)))
        channel = (root @ channel @ root.T).astype(np.complex64)
    sent = np.asarray(constellation.modulate(bits))
    return (
        np.einsum("nas,ns->na", channel, sent) + variance**0.5 * normal(count, size),
        channel,
        variance,
    )


def detectors(size, constellation):
    import torch
    from sionna.phy.mimo import EPDetector, KBestDetector

    def ours(*system):
        return np.asarray(lgs.mimo.detect(jax.random.key(0), *system, constellation).llr)

    def theirs(detector, received, channel, variance):
        noise = (variance * torch.eye(size)).cfloat().expand(BATCH, size, size)
        parts = zip(
            *(torch.from_numpy(each).split(BATCH) for each in (received, channel)), strict=True
        )
        with torch.no_grad():
            return torch.cat([detector(y, h, noise[: len(y)]) for y, h in parts]).numpy()

    width = constellation.bits_per_symbol
    others = KBestDetector("bit", size, 64, "qam", width), EPDetector("bit", width)
    return ours, *(functools.partial(theirs, each) for each in others)


def quality(llr, bits):
    agreement = np.clip(llr, -20, 20) * (2 * bits - 1)
    information = 1 - np.logaddexp(0, -agreement).mean(dtype=float) / np.log(2)
    return f"{(agreement < 0).mean():.2g} ({information:.4f})"


def uncoded(rng):
    names = "jaxlgs", "K-best 64", "EP"
    # K-best runs ten times slower in a process until it has once met a large problem.
    warm_up = transmit(np.random.default_rng(1), np.zeros((BATCH, 16, 6), int), lgs.mimo.qam(64), 9)
    detectors(16, lgs.mimo.qam(64))[1](*warm_up)
    common.header("system", "dB", "vectors", *names, "vectors a second", "over K-best")
    for size, order, snr, count, correlation in CASES:
        constellation, cells, rates = lgs.mimo.qam(order), [], []
        bits = rng.integers(2, size=(count, size, constellation.bits_per_symbol))
        system = transmit(rng, bits, constellation, snr, correlation)
        for number, detect in enumerate(detectors(size, constellation)):
            cells.append(quality(detect(*system), bits))
            part = count if number == 0 else BATCH
            timed = functools.partial(detect, system[0][:part], system[1][:part], system[2])
            rates.append(part / common.measure(timed, repeats=2 if number == 0 else 4)[0])
        name = f"{size} × {size}, {order}-QAM" + ", correlated" * bool(correlation)
        speeds = "; ".join(f"{float(f'{rate:.2g}'):,.0f}" for rate in rates)
        common.row(name, snr, f"{count:,}", *cells, speeds, f"{rates[0] / rates[1]:.0f}×")


def coded(rng):
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder, constellation = LDPC5GEncoder(CODE_BITS // 2, CODE_BITS), lgs.mimo.qam(16)
    decoder = LDPC5GDecoder(encoder, hard_out=True)
    print(f"\nBlock error rate: 16 × 16, 16-QAM, {CODEWORDS} words of 5G LDPC (1024, 512)\n")
    common.header("dB", "jaxlgs", "K-best 64", "EP")
    for snr in CODED_SNRS:
        message, cells = (
            torch.from_numpy(rng.integers(2, size=(CODEWORDS, CODE_BITS // 2))).float(),
            [],
        )
        system = transmit(rng, encoder(message).numpy().reshape(-1, 16, 4), constellation, snr)
        for detect in detectors(16, constellation):
            llr = np.clip(detect(*system), -20, 20).reshape(CODEWORDS, CODE_BITS)
            cells.append(
                f"{(decoder(torch.from_numpy(llr)) != message).any(dim=1).float().mean():.3f}"
            )
        common.row(snr, *cells)


def a_million(rng):
    constellation = lgs.mimo.qam(16)
    some = transmit(rng, rng.integers(2, size=(1000, 8, 4)), constellation, 16)
    system = np.tile(some[0], (1000, 1)), np.tile(some[1], (1000, 1, 1)), some[2]
    start = time.perf_counter()
    result = lgs.mimo.detect(jax.random.key(0), *system, constellation)
    own = sum(each.nbytes for each in (*system[:2], *result)) / 1e6
    beyond = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3 - own
    print(f"A million vectors at 8 × 8: {time.perf_counter() - start:.0f} s, and a peak of")
    print(f"{beyond:.0f} MB beyond their own {own:.0f} MB, with JAX included.\n")


def main():
    rng = np.random.default_rng(0)
    a_million(rng)
    try:
        import sionna  # noqa: F401
    except ImportError:
        print("The rest needs: pip install torch==2.13.0, then pip install sionna-no-rt==2.2.0")
        return
    uncoded(rng)
    coded(rng)
