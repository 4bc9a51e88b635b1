"""Tables with gain codes, for tests of what uses them."""

from dataclasses import replace

import numpy as np
import pytest

from labcal.core.calibration import ByGain
from labcal.core.units import DB_PER_NEPER
from labcal.records.folder import RunFolder
from tests.kit.builders import MEASURED, exact


def _spread(rng, elements):
    return (10 ** (rng.uniform(-1.5, 1.5, elements) / 20) * np.exp(2j * np.pi * rng.random(elements)))[:, None, None]


def jagged_chip(elements=8, gain_codes=48, codes=64, span_db=30, seed=0):
    """Its gain curve is not monotonic, and turns the phase by a degree for each dB."""
    rng = np.random.default_rng(seed)
    curve_db = np.linspace(-span_db, 0, gain_codes) - np.append(rng.uniform(0, 1, gain_codes - 1), 0)
    by_gain = 10 ** (curve_db / 20) * np.exp(1j * np.radians(curve_db))
    by_code = np.exp(2j * np.pi * np.arange(codes) / codes + rng.normal(0, 0.04, (elements, 2 * codes)).view(complex))
    return _spread(rng, elements) * by_gain[:, None] * by_code[:, None]


def measured_chip(elements, seed):
    """An array of the two channels of a 38 GHz chip."""
    if not (path := MEASURED / "nxp_38ghz_gain_codes.csv").exists():
        pytest.skip("the measured tables are not here")
    *_, gain_db, phase_deg = np.loadtxt(path, delimiter=",", skiprows=1).T
    channels = (10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))).reshape(2, 33, 64)[:, 1:]
    return _spread(np.random.default_rng(seed), elements) * channels[np.arange(elements) % 2]


def table_of_chip(truth, sigma_db=0.0, sigma_deg=0.0, live=None, seed=0):
    """A calibration that is off by as much as its error bars say."""
    gain, phase = np.random.default_rng(seed).normal(size=(2, *truth.shape))
    response = truth * np.exp(gain * sigma_db / DB_PER_NEPER + 1j * phase * np.radians(sigma_deg))
    table = ByGain(response, *(each * np.ones(truth.shape) for each in (sigma_db, sigma_deg, sigma_deg)))
    full = exact(response[:, -1], table.gain_sigma_db[:, -1], table.phase_sigma_deg[:, -1], live=live)
    return replace(full, gain_table=table)


def with_gain_table(monkeypatch, truth, sigma_db=0.05, sigma_deg=0.3):
    """Every run folder that is read from now on has this table too, as if it had been measured. It saves a long run."""
    read_table, known = RunFolder.read_table, table_of_chip(truth, sigma_db, sigma_deg)

    def read(folder):
        record, cal = read_table(folder)
        return record, replace(cal, response=known.response, gain_table=known.gain_table)

    monkeypatch.setattr(RunFolder, "read_table", read)
