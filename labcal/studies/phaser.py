"""labcal beside the Phaser's usual routine, on the same mock kits, with the captures that the mock Pluto counts.

A beam's alignment error is the rms, over the elements, of true phase less wanted phase, once their mean is removed.
The beams are the 128 whose phases rise by a whole number of the chip's steps from each element to the next.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from labcal.beams.correction import lookup_table
from labcal.beams.phaser import STEP_DEG
from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile, load_bench
from labcal.bench.stand_in import StandIn, stand_in
from labcal.core.calibration import Calibration
from labcal.core.numeric import Complexes, Floats, Ints, decibels, ideal_ramp, weights
from labcal.files.sequence import BeamsWanted, SequenceFile
from labcal.files.simulation import Simulation
from labcal.mock_instruments.iio.pi import MockPi
from labcal.mock_instruments.iio.pluto import MockPluto
from labcal.mock_instruments.physics.truth import uniform_errors
from labcal.runner.job import Job
from labcal.runner.measure import measure
from labcal.runner.phaser import design_phaser
from labcal.studies.phaser_routine import Corrections, usual_routine
from labcal.studies.trials import Trial

__all__ = ["CASES", "phaser_trial", "share_of_arrays", "summary"]

CASES: list[dict[str, Any]] = [
    {"snr_db": snr_db, "corrects": what} for snr_db in (30, 45) for what in ("elements", "codes")
]
KIT: dict[str, float] = {
    "phase_error_deg": 2.4,  # of single codes, and uniform, so 1.4 degrees rms
    "gain_error_db": 0.2,
    "offset_deg": 20,  # within a chip; the routine adds a chip's elements up before it has aligned them
    "gain_range_db": 19.3,  # the mock's gain goes evenly in dB; this makes it meet the kit's linear law at -3 dB
    "source_drift_khz": 0,  # the routine does not follow a source that drifts
}
"""Keys of the simulation. They are plausible, not measured."""
_ELEMENT_DB, _CHANNEL_DB = 1.0, 1.0
"""The most by which an element's gain is off, and a channel's. A channel may have any phase."""
_SHARE_FOR_CODES = 1 / 5
"""Of the arrays. A run of every code is slow, and its many states give as good a figure from fewer."""
_STREAM = 0x566
"""Keeps those draws apart from the simulation's own."""
_ELEMENTS, _CODES = 8, 128
_BYPASSED = 128
"""The first of the chip's gain codes without its attenuator."""
_WANTED = np.outer(np.arange(_CODES), np.arange(_ELEMENTS)) % _CODES
"""Beams x elements, in steps. The first beam is boresight."""


class _Run(NamedTuple):
    cal: Calibration
    config: BenchFile
    captures: tuple[int, int]
    """After the source was found, and before."""


def _with_array(config: BenchFile, **keys: int | None) -> BenchFile:
    return config.model_copy(update={"array": config.array.model_copy(update=keys)})


def _kit_file() -> BenchFile:
    return load_bench(Path(str(files("labcal") / "cli" / "kits" / "phaser.toml")))


@contextmanager
def _mock_kit(seed: int, snr_db: float) -> Iterator[StandIn]:
    """It has a truth for every one of its chips' codes, however few of them a run uses."""
    simulation = Simulation.model_validate({"seed": seed, "snr_db": snr_db, **KIT})
    config = _with_array(_kit_file(), phase_bits=None, gain_bits=None).model_copy(update={"simulation": simulation})
    rng = np.random.default_rng([seed, _STREAM])
    channels = uniform_errors(rng, (2, 1), _CHANNEL_DB, 180).repeat(_ELEMENTS // 2, axis=0)
    with stand_in(config, real_time=False) as kit:
        kit.world.truth *= channels * uniform_errors(rng, (_ELEMENTS, 1), _ELEMENT_DB, 0)
        yield kit


def _pluto(kit: StandIn) -> MockPluto:
    assert isinstance(kit.mocks.meter, MockPluto)
    return kit.mocks.meter


def _labcal(kit: StandIn, phase_bits: int | None) -> _Run:
    """The default plan with its guards, through the drivers and loopback, as on a real kit."""
    config, pluto = _with_array(kit.config, phase_bits=phase_bits), _pluto(kit)
    calibrator = Job(config, SequenceFile()).calibrator(None)
    searching: list[int] = []

    def work() -> Calibration:
        instruments = bench.ready(config.frequency, lambda event: None)
        walked = measure(instruments, calibrator, first=lambda _: searching.append(pluto.captures))
        return calibrator.solve(walked.readings, walked.picks)

    with closing(Bench(config)) as bench:
        cal = bench.hold(work)
    return _Run(cal, config, (pluto.captures - searching[0], searching[0]))


def _errors(table: Complexes, codes: Ints) -> list[float]:
    """Of the phases at boresight and over all beams, and of the gains over all beams."""
    fields = weights(table, codes) / ideal_ramp(_CODES, 1)[_WANTED]
    phase_deg = np.angle(fields / fields.sum(axis=1, keepdims=True), deg=True).std(axis=1)
    return [float(phase_deg[0]), float(_rms(phase_deg)), float(_rms(decibels(fields).std(axis=1)))]


def _as_the_kit_applies(corrections: Corrections, truth: Complexes) -> list[float]:
    table = truth[np.arange(_ELEMENTS), _BYPASSED + corrections.gain_codes]
    codes = (_WANTED + np.rint(corrections.phase_deg / STEP_DEG).astype(int)) % _CODES
    return _errors(table * 10 ** (corrections.receiver_db[:, None] / 20), codes)


def _exported(kit: StandIn) -> Floats:
    """The run of the kit's bench file as it ships, and what `--format phaser` makes of it."""
    run = _labcal(kit, _kit_file().array.phase_bits)
    trim = design_phaser(run.cal, run.config, BeamsWanted(formats=("phaser",)))
    assert trim is not None
    corrections = Corrections(trim.phase_deg, trim.gain_codes, np.zeros(_ELEMENTS))
    return np.array([*run.captures, *_as_the_kit_applies(corrections, kit.world.in_use_by_gain)])


def _routine(kit: StandIn) -> Floats:
    pi, tone_hz = kit.mocks.bridge, kit.mocks.air.tone_hz
    assert isinstance(pi, MockPi) and tone_hz is not None
    corrections = usual_routine(pi, _pluto(kit), tone_hz)
    return np.array([_pluto(kit).captures, 0, *_as_the_kit_applies(corrections, kit.world.in_use_by_gain)])


def _every_code(kit: StandIn) -> Floats:
    """With labcal's own look-up table, which leaves the gains alone."""
    run = _labcal(kit, None)
    codes = lookup_table(run.cal).codes[0][_WANTED, np.arange(_ELEMENTS)]
    return np.array([*run.captures, *_errors(kit.world.in_use, codes)])


_METHODS = {
    "elements": {"usual routine": _routine, "labcal's files": _exported},
    "codes": {"labcal's look-up table": _every_code},
}


def share_of_arrays(case: dict[str, Any]) -> float:
    return _SHARE_FOR_CODES if case["corrects"] == "codes" else 1


def phaser_trial(seed: int, snr_db: float, corrects: str) -> Trial:
    """Each method meets the same kit, newly switched on."""
    trial = {}
    for name, method in _METHODS[corrects].items():
        with _mock_kit(seed, snr_db) as kit:
            trial[name] = method(kit)
    return trial


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def summary(samples: np.ndarray) -> Iterator[dict[str, Any]]:
    captures, searching, boresight_deg, steered_deg, gain_db = samples.T
    figures = {
        "captures": captures.mean(),
        "search_captures": searching.mean(),
        "most_captures": (captures + searching).max(),
        "boresight_deg": _rms(boresight_deg),
        "steered_deg": _rms(steered_deg),
        "worst_steered_deg": steered_deg.max(),
        "gain_db": _rms(gain_db),
    }
    yield {name: float(value) for name, value in figures.items()}
