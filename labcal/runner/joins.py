"""Whatever is joined to a run is checked first: a bench file, a golden unit, and the earlier units of a prior."""

from pathlib import Path

from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.units import format_hertz
from labcal.drivers.chips.profiles import COPY_NAME
from labcal.files.schema import check_model
from labcal.judge.verdict import Outcome
from labcal.records.folder import RunFolder
from labcal.records.frequencies import part_name
from labcal.records.record import Record, Setup
from labcal.records.verifications import failed_since

__all__ = ["bench_for_table", "open_reference", "path_loss_db", "require_same_array", "stored_bench"]

_UNSOUND_RUN = ("noise", "misfit", "unchecked")
_UNSOUND_UNIT = ("dead", "stuck", "reversed", "irregular")


def stored_bench(folder: RunFolder, setup: Setup) -> BenchFile | None:
    """With the folder's own copy of the profile. A run that was solved from a table has no bench."""
    if setup.settings.bench is None:
        return None
    config = check_model(BenchFile, setup.settings.bench, folder.setup).centred(setup.mock_centre_hz)
    config = config.with_tone(setup.tone_hz)
    return config.with_profile(copy) if (copy := folder.path / COPY_NAME).exists() else config


def path_loss_db(setup: Setup) -> object:
    """As the run's bench had it, and so as its levels include it."""
    meter = (setup.settings.bench or {}).get("meter")
    return meter.get("path_loss_db") if isinstance(meter, dict) else None


def _difference(setup: Setup, config: BenchFile) -> str | None:
    shape, then = config.shape(), setup.instruments.get("array", {})
    if (shape.elements, shape.codes) != (setup.elements, setup.codes):
        return f"it has {setup.elements} elements x {setup.codes} codes, and the bench {shape.elements} x {shape.codes}"
    if setup.frequency_hz not in (None, config.frequency):
        return f"it is at {format_hertz(setup.frequency_hz or 0)}, and the bench at {format_hertz(config.frequency)}"
    if any(then.get(key, now) != now for key, now in config.wiring.items()):
        return "it was measured in the other direction, or with another element map, chips or register map"
    if setup.gain_codes not in (1, shape.gain_codes):
        return f"it has {setup.gain_codes} gain codes, and the bench {shape.gain_codes}"
    if setup.gain_wiring and config.gain_wiring not in (None, setup.gain_wiring):
        return "its gain codes wrote other registers or values"
    return None


def require_same_array(folder: RunFolder, setup: Setup, config: BenchFile, cure: str) -> None:
    """A table holds only for its size, its frequency, and what each code wrote to each chip."""
    if difference := _difference(setup, config):
        raise InputError(f"{folder.path} does not go with this bench: {difference}. {cure}")


def bench_for_table(folder: RunFolder, setup: Setup, given: BenchFile | None) -> BenchFile | None:
    """The run's own, unless another is `given`. Its own is checked too, since an old run's profile may have changed."""
    if config := given or stored_bench(folder, setup):
        require_same_array(folder, setup, config, "Give --bench a file with the run's array and frequency.")
        if setup.settings.bench and path_loss_db(setup) != config.meter.path_loss_db:
            raise InputError(
                f"The levels of {folder.path} include a meter.path_loss_db of {path_loss_db(setup)}, but this bench "
                f"has {config.meter.path_loss_db}. Give it the same."
            )
    return config and config.centred(setup.mock_centre_hz).with_tone(setup.tone_hz)


def open_reference(path: Path, config: BenchFile, role: str) -> tuple[Record, Calibration]:
    """An earlier run that is to stand for good units, or its part at this bench's frequency."""
    whole = RunFolder(path)
    folder = RunFolder(part) if (part := path / part_name(config.frequency)).is_dir() else whole
    record, cal = folder.read_table()
    cure = f"Use another run as {role}."
    require_same_array(folder, record, config, cure)
    if record.phase_sense != config.shape().phase_sense:
        raise InputError(f"{folder.path} has the other phase sense, so its table is a mirror image. {cure}")
    if fault := _unsound(whole.read_record()) or _unsound(record):
        raise InputError(f"{path} cannot stand for a good unit: {fault}. {cure}")
    if failed_since(folder.path, record):
        raise InputError(f"{folder.path} cannot stand for a good unit: its last verification failed. {cure}")
    return record, cal


def _unsound(record: Record) -> str | None:
    """A unit that passed its limits may have whatever faults they allow. One that was not judged may have none."""
    if record.outcome is not Outcome.PASS:
        return f"its outcome was {record.outcome}"
    kinds = _UNSOUND_RUN if record.judged else _UNSOUND_RUN + _UNSOUND_UNIT
    return next((f"its findings include {each.kind}" for each in record.findings if each.kind in kinds), None)
