"""Settling the sense of phase and the order of the elements, on a bench or from runs that were taken already."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from labcal.beams.geometry import Geometry
from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.bench.probe import SimulatedProbe, operator_at_the_terminal
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.events import Note, Subscriber
from labcal.core.method import Method
from labcal.judge.orientation import Orientation, orientation
from labcal.judge.probe_moves import Move, Side, Slots, change_between
from labcal.records.folder import RunFolder
from labcal.runner.beams import geometry_of
from labcal.runner.joins import require_same_array, stored_bench
from labcal.runner.sequencer import Sequencer
from labcal.sequences.orient import ShortRun

__all__ = ["PLACE", "Oriented", "Question", "orient_bench", "orient_runs"]

PLACE = "place"
"""The topic of a note on the run that is about to be taken."""
_MOST_ELEMENTS = 256
"""Beyond this, neighbours differ by too little phase at any angle that does not wrap."""


@dataclass(frozen=True)
class Question:
    side: Side = "right"
    """To which the probe is moved, as seen from it."""
    first_element: Side | None = None
    nearer: bool = False

    def moves(self, geometry: Geometry) -> list[Move]:
        if len(geometry.positions) > _MOST_ELEMENTS:
            raise InputError(f"orient takes {_MOST_ELEMENTS} elements at most. Give it a map of part of the array.")
        slots = Slots(geometry)
        if not slots.pitch:
            raise InputError("Two elements have the same place. Correct [geometry], or choose array.polarisation.")
        return slots.moves(self.side) + ([slots.nearer()] if self.nearer else [])

    def answer(self, geometry: Geometry, tables: Sequence[Calibration]) -> Orientation:
        """The first table is from straight in front, and the others follow `moves`."""
        changes, slots = [change_between(tables[0], moved) for moved in tables[1:]], Slots(geometry)
        nearer = changes.pop() if self.nearer else None
        return orientation(slots, slots.moves(self.side), changes, first_element=self.first_element, nearer=nearer)


@dataclass(frozen=True)
class Oriented:
    found: Orientation
    moves: list[Move]
    phase_sense: int
    """That with which the tables were solved."""
    config: BenchFile | None
    simulated: bool


def orient_bench(config: BenchFile, question: Question, tell: Subscriber, *, dry_run: bool = False) -> Oriented:
    shape, within = config.shape(), config.restrict(Method())
    within.envelope.require_possible(shape)
    geometry = config.resolve_geometry(shape.elements)
    moves, short_run = question.moves(geometry), partial(ShortRun, shape, within, geometry.neighbours())
    readings, probe = short_run().expected_readings, SimulatedProbe(geometry)
    ask = (lambda text: tell(Note(PLACE, text))) if dry_run else operator_at_the_terminal()
    # A full stop may move the phase between a Pluto's channels, but only that switches its own transmitter off.
    stays_set_up = config.meter.pluto_keys.transmit_db is None
    simulated = False

    def table_at(move: Move | None) -> Calibration:
        nonlocal simulated
        instruments = bench.ready(config.frequency, tell)
        simulated = instruments.simulated
        if bench.world and move:
            probe.put(bench.world, **_coordinates(move))
        tell(Note(PLACE, f"Taking about {readings} readings."))
        instruments.rf_on()
        table = Sequencer(instruments, within.envelope, tell).walk(short_run().plan())
        instruments.rf_off()
        return table

    def every_table() -> list[Calibration]:
        tables = []
        for move in (None, *moves):
            ask(_instruction(move, config.wavelength_m))
            tables.append(bench.hold(partial(table_at, move), stay_set_up=lambda: stays_set_up))
        return tables

    with closing(Bench(config, dry_run=dry_run, holder="labcal orient")) as bench:
        tables = bench.hold(every_table)
    return Oriented(question.answer(geometry, tables), moves, shape.phase_sense, config, simulated)


def _coordinates(move: Move) -> dict[str, float]:
    name = {"up": "elevation_deg", "nearer": "distance"}.get(move.way, "azimuth_deg")
    return {name: move.sign * move.size}


def _instruction(move: Move | None, wavelength_m: float) -> str:
    if move is None:
        return "Put the probe straight in front of the array, as for a run, and mark that place."
    if move.way == "nearer":
        return (
            f"Put the probe straight in front of the array, about {_centimetres(move.size * wavelength_m)} from it, "
            "and at most half as far away as the mark."
        )
    way = "above the mark" if move.way == "up" else f"to the {move.way} of the mark, as you face the array from there"
    return (
        f"Put the probe about {move.size:.2g} deg {way}. "
        f"That is {_centimetres(math.tan(math.radians(move.size)))} for each metre of distance."
    )


def _centimetres(length_m: float) -> str:
    return f"{float(f'{100 * length_m:.2g}'):g} cm"


def orient_runs(paths: Sequence[Path], question: Question) -> Oriented:
    """The first run is from straight in front, and the others follow the question's moves."""
    folders = [RunFolder(path) for path in paths]
    records, tables = zip(*(folder.read_table() for folder in folders), strict=True)
    first, config = records[0], stored_bench(folders[0], records[0])
    for folder, record in zip(folders, records, strict=True):
        if config:
            require_same_array(folder, record, config, "Take every run with one bench file.")
        if (record.elements, record.codes, record.phase_sense) != (first.elements, first.codes, first.phase_sense):
            raise InputError(f"{folder.path} has another size or phase_sense than {paths[0]}. Take every run alike.")
    geometry = geometry_of(config, first.elements)
    moves = question.moves(geometry)
    if len(paths) != 1 + len(moves):
        places = ", ".join("nearer" if m.way == "nearer" else f"about {m.size:.2g} deg {m.way}" for m in moves)
        raise InputError(f"This array needs {1 + len(moves)} runs, with the probe straight in front, then {places}.")
    simulated = any(record.simulated for record in records)
    return Oriented(question.answer(geometry, tables), moves, first.phase_sense, config, simulated)
