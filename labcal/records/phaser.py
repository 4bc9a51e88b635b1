"""The three files that the Phaser's own software loads from its working folder. They are written, and never read."""

import pickle

import numpy as np

from labcal.beams.phaser import FULL_GAIN, PhaserTrim
from labcal.records.exports import Files

__all__ = ["phaser_files"]

_PROTOCOL = 2
"""Every Python 3 reads it."""


def phaser_files(trim: PhaserTrim) -> Files:
    """The kit sets int(127 · value), which rounds down, so each gain value lies half a code above the one it means.

    The elements' gains include those of the receiver's two channels. So the channels' own correction is nothing, and is
    written only to replace an old one.
    """
    lists = {
        "phase_cal_val.pkl": trim.phase_deg,
        "gain_cal_val.pkl": np.minimum((trim.gain_codes + 0.5) / FULL_GAIN, 1),
        "channel_cal_val.pkl": np.zeros(2),
    }
    for name, values in lists.items():
        yield name, pickle.dumps([float(value) for value in values], _PROTOCOL)
