"""The model after its run: what is kept of the terms, and what a finished table predicts through them.

A prediction's variance has these parts, each as an amplitude ahead of the meter or after it:

    the table's error bars, resolved along the setting's field
    the noise that the run found
    the error of the terms that all elements share
    wander and heating, which have gone on since the run in a way that is unknown, and so count as errors
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labcal.core.calibration import Calibration, Diagnostics, Forecast, KeptTerm, KeptTerms
from labcal.core.errors import InputError
from labcal.core.instrument import Size
from labcal.core.numeric import TINY, Bools, Floats
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.core.units import DB_PER_NEPER
from labcal.model.bench import BenchTerms
from labcal.model.forward import Prediction
from labcal.model.log import Log
from labcal.model.term import Term
from labcal.model.terms import Coupling, Droop, Heating, Leakage, Memory, MeterCurve, Wander

__all__ = ["forecast", "kept_terms"]

_LASTING = (Droop.kind, Coupling.kind, MeterCurve.kind, Memory.kind)
"""Leakage lasts too, and `Diagnostics` has it."""
_ABSURD = 30
"""No fit gives so large a value: it would be 260 dB."""


def kept_terms(log: Log, bench: BenchTerms, covariance: Floats) -> KeptTerms | None:
    """None for a bench with none. Coupling's errors vanish in use, so its covariance is not kept."""
    kept, neighbours, changes = {}, [], [np.zeros(log.elements, complex)]
    for term, at in bench.places.items():
        if (values := bench.values_of(term.kind)) is None:
            continue
        if isinstance(term, Coupling):
            kept[term.kind], neighbours = KeptTerm(tuple(values.tolist())), term.neighbours.tolist()
        elif term.kind in _LASTING:
            kept[term.kind] = KeptTerm(tuple(values.tolist()), tuple(map(tuple, covariance[at, at].tolist())))
        elif isinstance(term, Wander | Heating):
            changes.append(term.over_the_run(values) if isinstance(term, Wander) else term.cold_to_warm(values))
    own = float(np.sqrt(sum(np.var(each) for each in changes)))
    shared = float(np.sqrt(sum(np.mean(each.real) ** 2 for each in changes)))
    if not (kept or own or shared):
        return None
    return KeptTerms(log.unit_w, kept, tuple(map(tuple, neighbours)), int(log.count_on.max()), own, shared)


def _require_sound(kept: KeptTerms, elements: int) -> None:
    """They have been in a file."""
    pairs, sizes = np.array(kept.neighbours, np.intp).reshape(-1, 2), {}
    if sound := kept.unit_w > 0 and kept.most_on > 0 and bool(((pairs >= 0) & (pairs < elements)).all()):
        sizes = {term.kind: term.count for term in _lasting(kept, np.ones(elements, bool))}
    for kind, each in kept.terms.items():
        square = all(len(row) == len(each.values) == len(each.covariance) for row in each.covariance)
        sound = sound and square and len(each.values) == sizes.get(kind) and all(abs(x) < _ABSURD for x in each.values)
        sound = sound and all(row[at] >= 0 and np.isfinite(row).all() for at, row in enumerate(each.covariance))
    if not (sound and np.isfinite([kept.unit_w, kept.unsteady_own, kept.unsteady_shared]).all()):
        raise InputError("bench_terms in the run's result.json is damaged. Write the run anew with labcal solve.")


def _lasting(kept: KeptTerms, live: Bools) -> list[Term]:
    pulling = [Coupling(np.array(kept.neighbours), live)] if kept.neighbours else []
    return [Droop(live, kept.most_on), *pulling, Leakage(), MeterCurve(), Memory()]


def _bench(kept: KeptTerms, live: Bools, leakage: complex) -> BenchTerms:
    values = {kind: np.array(each.values) for kind, each in kept.terms.items()}
    values[Leakage.kind] = np.array([leakage.real, leakage.imag])
    terms = tuple(term for term in _lasting(kept, live) if term.kind in values)
    every = np.concatenate([values[term.kind] for term in terms])
    return BenchTerms(terms, every, np.ones(len(every)))


def _flat_log(cal: Calibration, readings: Sequence[Reading], unit_w: float) -> Log:
    """As if each element had G·K codes: gain code · K + code. No term looks at more than which elements are on."""
    elements, gain_codes, codes = cal.response_by_gain.shape

    def flat(setting: Setting) -> Setting:
        return Setting({n: setting.gains.get(n, gain_codes - 1) * codes + code for n, code in setting.items()})

    if cal.gain_table:
        readings = [replace(reading, setting=flat(reading.setting)) for reading in readings]
    return Log.of(readings, Size(elements, gain_codes * codes), unit_w)


def forecast(cal: Calibration, readings: Sequence[Reading], level: float = 1) -> Forecast:
    """For the settings of these readings, in their order, with all fields `level` times those of the run."""
    found = cal.diagnostics
    assert found is not None
    kept = found.terms or KeptTerms(10 ** (cal.mean_gain_db / 10), {})
    _require_sound(kept, len(cal.live))
    log, unit = _flat_log(cal, readings, kept.unit_w), np.sqrt(kept.unit_w)
    bench = _bench(kept, cal.live, level * found.leakage / unit)
    prediction = Prediction(log, level * cal.response_by_gain.ravel() / unit, bench)
    amplitude = np.sqrt(prediction.power.clip(TINY))
    passed = np.abs(prediction.by_field) / (2 * amplitude)
    variance = passed**2 * _ahead_of_the_meter(cal, found, kept, log, prediction)
    detector = found.detector_noise_w / kept.unit_w
    variance += found.relative_noise**2 / 4 * amplitude**2 + detector**2 / (4 * amplitude**2 + detector)
    slopes = prediction.by_terms(1 / (2 * amplitude))
    shared = np.zeros((len(log), 0))
    for term, at in bench.places.items():
        if (each := kept.terms.get(term.kind)) and each.covariance:
            variances, axes = np.linalg.eigh(each.covariance)
            shared = np.hstack([shared, slopes[:, at] @ axes * np.sqrt(variances.clip(0))])
    variance += np.sum(shared**2, axis=1)
    return Forecast(amplitude * unit, variance * kept.unit_w, passed * np.abs(prediction.field) * unit, shared * unit)


def _ahead_of_the_meter(
    cal: Calibration, found: Diagnostics, kept: KeptTerms, log: Log, prediction: Prediction
) -> Floats:
    along, state = prediction.parts * np.exp(-1j * np.angle(prediction.field))[log.row], log.on.indices
    table = (along.real * cal.by_gain.gain_sigma_db.ravel()[state] / DB_PER_NEPER) ** 2
    table += (along.imag * np.radians(cal.by_gain.relative_phase_sigma_deg.ravel()[state])) ** 2
    unsteady = np.abs(along) ** 2 * kept.unsteady_own**2 / 2
    variance = np.bincount(log.row, table + unsteady, len(log)) + (kept.unsteady_shared * np.abs(prediction.field)) ** 2
    return np.asarray(
        variance + ((log.count_on - 1) ** 2 * found.leakage_sigma**2 + found.field_noise_w) / 2 / kept.unit_w
    )
