"""`labcal orient`."""

import json
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from labcal.bench.file import BenchFile, load_bench
from labcal.cli.listings import say, warn
from labcal.core.errors import InputError
from labcal.core.events import RETRIED, Event, Note
from labcal.files.profile import Place
from labcal.judge.orientation import Orientation
from labcal.runner.orient import PLACE, Oriented, Question, orient_bench, orient_runs
from labcal.sequences.check_survey import named

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    question = Question(arguments.side or "right", arguments.first_element, arguments.nearer)
    first, *others = arguments.sources
    if not (others or first.is_dir()):
        result = orient_bench(load_bench(first), question, _show, dry_run=arguments.dry_run)
    elif arguments.dry_run or not arguments.side:
        raise InputError("With run folders, say with --side where the probe was moved to, and leave --dry-run out.")
    else:
        result = orient_runs(arguments.sources, question)
    say(*_findings(result))
    if not (result.found.flipped or result.found.misplaced):
        return 0
    print("\n".join(_advice(result)))
    return 1


def _show(event: Event) -> None:
    if isinstance(event, Note) and event.topic == PLACE:
        say(event.text)
    elif isinstance(event, Note) and event.topic == RETRIED:
        warn(f"retried: {event.text}")


def _in_words(found: Orientation, phase_sense: int) -> str:
    count = len(found.slots)
    if not found.misplaced:
        order = "the elements are in the bench file's order"
    elif found.slots == tuple(reversed(range(count))):
        order = "the elements are in reverse order"
    else:
        order = f"elements 0 to {count - 1} are in places {', '.join(map(str, found.slots))}"
    return f"phase_sense is {-phase_sense if found.flipped else phase_sense}, and {order}"


def _findings(result: Oriented) -> Iterator[str]:
    found = result.found
    if result.simulated:
        yield "SIMULATED: no real array was measured."
    moves = (f"{angle:.2g} deg {move.way}" for angle, move in zip(found.angles_deg, result.moves, strict=False))
    yield f"The phases show a move of {' and one of '.join(moves)}."
    if found.unplaced:
        yield f"Dead or unsteady, and so given a place that was left over: {named(found.unplaced)}."
    yield f"Found: {_in_words(found, result.phase_sense)}."
    if found.mirror:
        yield (
            f"The mirror image fits as well: {_in_words(found.mirror, result.phase_sense)}. Beams go the right way "
            "with either, but the table's phases may have the wrong sign. To settle that, use --nearer, or "
            "--first-element if you know on which side element 0 is."
        )
    if not (found.flipped or found.misplaced):
        yield "Nothing needs to change."


def _advice(result: Oriented) -> Iterator[str]:
    """Lines to paste are never wrapped."""
    found, config = result.found, result.config
    sense = -result.phase_sense if found.flipped else result.phase_sense
    if config is None:
        yield f"Solve the data again with --phase-sense={sense}, and with the elements in the order of their places."
    elif config.array.plugin:
        if found.flipped:
            yield f"Give the plug-in's array the attribute phase_sense = {sense}."
        if found.misplaced:
            yield "Under [geometry], put this in place of any spacing, columns or positions:"
            yield from _positions(config, found)
    else:
        yield "Under [array], put these lines in place of any with the same keys:"
        yield f"phase_sense = {sense}"
        if found.misplaced:
            yield from _map(config, found)
    yield "Then calibrate again."


def _millimetres(length_m: float) -> str:
    return f'"{1e3 * length_m:.6g} mm"'


def _positions(config: BenchFile, found: Orientation) -> Iterator[str]:
    """A plug-in has no map, so its elements keep their numbers and are given their true places."""
    places_m = config.resolve_geometry(len(found.slots)).positions * config.wavelength_m
    yield "positions = ["
    yield from (f"    [{', '.join(map(_millimetres, places_m[slot]))}]," for slot in found.slots)
    yield "]"


def _map(config: BenchFile, found: Orientation) -> Iterator[str]:
    """Each place keeps its number and its position, and gets the channel that was found there."""
    places, base = config.layout().places, config.array.index_base or 0

    def entry(place: Place, wired: Place) -> str:
        keys = [f"chip = {wired.chip + base}", f"channel = {wired.channel + base}"]
        if wired.polarisation:
            keys.append(f"polarisation = {json.dumps(wired.polarisation, ensure_ascii=False)}")
        if place.x is not None:
            lengths_m = {"x": place.x, "y": place.y, "z": place.z}
            keys += [f"{axis} = {_millimetres(m)}" for axis, m in lengths_m.items() if m or axis == "x"]
        return f"    {{ {', '.join(keys)} }},"

    yield f"index_base = {base}"
    yield "map = ["
    yield from (entry(place, places[n]) for place, n in zip(places, np.argsort(found.slots), strict=True))
    if config.array.polarisation:
        yield "    # Keep the entries of any other polarisation, after these."
    yield "]"
