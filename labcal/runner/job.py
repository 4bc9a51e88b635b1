"""What one table takes, all of it checked before anything is measured."""

from dataclasses import dataclass, replace
from functools import cached_property

from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.drivers.chips.profiles import COPY_NAME
from labcal.files.plausible import require_frequency
from labcal.files.sequence import SequenceFile
from labcal.judge.limits import Need, needs_of
from labcal.records.folder import RunFolder
from labcal.records.frequencies import part_name
from labcal.records.prior import StoredPrior, read_prior, write_prior
from labcal.records.record import Record, Setup
from labcal.records.writing import write_atomically
from labcal.runner.beams import require_exportable
from labcal.runner.joins import open_reference, path_loss_db
from labcal.sequences.methods import METHODS, Calibrator, calibrator_for, gain_codes_for
from labcal.solver.priors import prior_from

__all__ = ["Job", "needs_every_state", "require_workable", "write_profile"]

_ABSOLUTE_LIMITS = ("min_level_dbm", "max_level_dbm", "max_golden_level_db")


def needs_every_state(sequence: SequenceFile) -> bool:
    return Need.EVERY_STATE in needs_of(sequence.limits.given)


def require_workable(sequence: SequenceFile, config: BenchFile) -> None:
    """Refuse a sequence that could not be carried out, or could not judge, on any unit."""
    method = METHODS[sequence.plan]
    method.require_consistent(sequence.method)
    if sequence.prior:
        method.require_a_use_for_a_prior()
    if sequence.gains and not config.array.plugin:
        config.layout().require_gain_codes()
    at_hand = {
        Need.EVERY_STATE: method.per_state,
        Need.VERIFY: sequence.verify,
        Need.CODEBOOK: sequence.codebook is not None and sequence.codebook.has_beams,
        Need.PATH_LOSS: config.meter.path_loss_db is not None,
        Need.GAINS: sequence.gains,
        Need.SINGLE_CODES: method.per_state,
        Need.GOLDEN: sequence.golden is not None,
    }
    for need, name in needs_of(sequence.limits.given).items():
        if not at_hand[need]:
            cure = (
                f"Use a plan other than {sequence.plan}"
                if need in (Need.EVERY_STATE, Need.SINGLE_CODES)
                else "Add that"
            )
            raise InputError(f"limits.{name} needs {need.value}. {cure}, or remove the limit.")
    for floor, ceiling in (("min_level_dbm", "max_level_dbm"), ("min_peak_eirp_dbm", "max_peak_eirp_dbm")):
        if sequence.limits.given.get(floor, -float("inf")) > sequence.limits.given.get(ceiling, float("inf")):
            raise InputError(f"limits.{floor} is above limits.{ceiling}, so every unit would fail. Correct one.")
    for name in _ABSOLUTE_LIMITS if config.level_unit != "dBm" else ():
        if name in sequence.limits.given:
            raise InputError(f"limits.{name} needs a true level, and this meter's is relative. Remove the limit.")
    if config.source_runs_free and len(sequence.frequencies) > 1:
        raise InputError(
            "frequencies: labcal cannot tune a free-running source. Remove the key, or set meter.pluto.transmit_db."
        )
    for frequency_hz in sequence.frequencies:
        require_frequency("frequencies", frequency_hz)
    names = [part_name(each) for each in sequence.frequencies]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"frequencies: {twice} is listed twice, to ten digits. Remove one.")


def write_profile(folder: RunFolder, config: BenchFile) -> None:
    """Its tables go first, so that a profile which is there is whole."""
    texts = {} if config.array.plugin else config.layout().files.copy()
    for name, text in reversed(texts.items()):
        write_atomically(folder.path / name, text)


@dataclass
class Job:
    config: BenchFile
    """Tuned to the table's frequency."""
    sequence: SequenceFile

    @cached_property
    def _prior(self) -> StoredPrior | None:
        if not (earlier := [open_reference(path, self.config, "a prior") for path in self.sequence.prior]):
            return None
        shape = self.config.shape()
        prior = prior_from([cal for _, cal in earlier], shape.phase_sense, gain_codes_for(shape, self.sequence.method))
        return StoredPrior(prior, any(record.simulated for record, _ in earlier))

    @cached_property
    def _golden(self) -> tuple[Record, Calibration] | None:
        if (path := self.sequence.golden) is None:
            return None
        record, cal = open_reference(path, self.config, "the golden one")
        if not record.judged and any(each.kind == "weak" for each in record.findings):
            raise InputError(
                f"{path} has a weak element, so good units would differ from it. Use another run as the golden one. "
                "If the array is tapered by design, run that unit again with a limit on its gain spread."
            )
        limits = self.sequence.limits
        by_state = limits.max_golden_gain_db is not None or limits.max_golden_phase_deg is not None
        if by_state and cal.inferred[cal.live].any():
            raise InputError(f"{path} has inferred states, so states cannot be compared with it. Use the paper plan.")
        if by_state and self.sequence.gains and not cal.gain_table:
            raise InputError(
                f"{path} has no gain codes, so this run's cannot be compared with it. Run it with --gains."
            )
        if limits.max_golden_level_db is not None and record.level_unit != "dBm":
            raise InputError(f"The level of {path} is relative, so it cannot be compared. Remove max_golden_level_db.")
        if limits.max_golden_level_db is not None and (path_loss_db(record) is None) != (
            self.config.meter.path_loss_db is None
        ):
            raise InputError(
                f"Only one of {path} and this bench has meter.path_loss_db, so their levels "
                "do not compare. Give it in both, or in neither."
            )
        return record, cal if self.sequence.gains else replace(cal, gain_table=None)

    def calibrator(self, prior: StoredPrior | None) -> Calibrator:
        method, shape = self.config.restrict(self.sequence.method), self.config.shape()
        neighbours = self.config.resolve_geometry(shape.elements).neighbours()
        every_state, span_deg = needs_every_state(self.sequence), self.config.span_deg
        return calibrator_for(
            shape, method, prior and prior.prior, every_state=every_state, neighbours=neighbours, span_deg=span_deg
        )

    def require_possible(self) -> Calibrator:
        """For a new unit."""
        calibrator, limits = self.calibrator(self._prior), self.sequence.limits.given
        name = needs_of(limits).get(Need.EVERY_STATE)
        if name and calibrator.expected_readings < calibrator.readings_for_every_state:
            raise InputError(
                f"limits.{name} needs {Need.EVERY_STATE.value}, and a budget of {calibrator.expected_readings} cannot "
                f"give them: the least is {calibrator.readings_for_every_state}. Raise the budget, or remove the "
                "limits on single states."
            )
        if wanted := self.sequence.codebook:
            require_exportable(
                wanted,
                self.config,
                calibrator.elements,
                on_percentile="min_percentile_eirp_dbm" in limits,
                gains=self.sequence.gains,
            )
        _ = self._golden
        return calibrator

    def furnish(self, folder: RunFolder, setup: Setup) -> None:
        """Copy in what the folder still lacks, so that it stands alone. The caller then writes `setup`."""
        if not (folder.path / COPY_NAME).exists():
            write_profile(folder, self.config)
        if self.sequence.prior and not read_prior(folder.prior) and self._prior:
            write_prior(folder.prior, self._prior)
        if setup.golden is None and self._golden:
            setup.golden = folder.write_golden(*self._golden)
