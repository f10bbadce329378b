"""Soft-output MIMO detection: Klein's sampler, confined to a constellation."""

from jaxlgs.mimo.constellations import Constellation, bpsk, pam, qam
from jaxlgs.mimo.detection import Detection, detect

__all__ = ["Constellation", "Detection", "bpsk", "detect", "pam", "qam"]
