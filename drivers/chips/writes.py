"""The frames that set a beam, for firmware to replay."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from labcal.core.errors import InputError
from labcal.drivers.buses.bus import Operation, Transfer
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Change, Controls
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.gain_codes import check_gains
from labcal.files.profile import Chip, ChipStep
from labcal.files.sides import Ram

__all__ = ["beam_writes", "require_rows"]

States = Mapping[tuple[int, int], tuple[int, int]]
"""The code and the gain code, by chip and channel, of the elements that are on."""


def require_rows(layout: ArrayLayout, beams: int) -> None:
    """A chip with a beam RAM takes no more beams than it has rows. Any other takes any number."""
    if (ram := layout.path.ram) and beams > ram.count:
        raise InputError(
            f"The registers format gives each beam a row of the {layout.profile.name}'s RAM, which has {ram.count}, "
            f"and there are {beams} beams. Ask for fewer, or name the formats and leave that one out."
        )


def beam_writes(
    layout: ArrayLayout, beams: Sequence[Sequence[int]], gains: Sequence[Sequence[int]] | None = None
) -> list[list[str]]:
    """Each beam writes every control, so it does not depend on the beam before. A code of -1 is off.

    `gains` has a row of gain codes for each beam. Without it, the gain controls are taken to stay at full gain.
    With a beam RAM, beam n fills row n, and its last frames select that row. Lines that start with # are notes.
    """
    require_rows(layout, len(beams))
    controls, ram = Controls(layout), layout.path.ram
    at_full_gain = [[controls.full_gain] * layout.elements] * len(beams)
    states = [_states(layout, *beam) for beam in zip(beams, at_full_gain if gains is None else gains, strict=True)]
    if ram:
        ever_on = {place for each in states for place in each}
        written = [_row(layout, ram, row, each, ever_on) for row, each in enumerate(states)]
    else:
        written = [_beam(layout, controls, each, with_gains=gains is not None) for each in states]
    if written:
        written[0][:0] = _unowned_notes(layout, controls)
    return written


def _states(layout: ArrayLayout, codes: Sequence[int], gain_codes: Sequence[int]) -> States:
    states = {n: state for n, state in enumerate(zip(codes, gain_codes, strict=True)) if state[0] >= 0}
    check_gains({n: gain for n, (_, gain) in states.items()}, layout.elements, layout.gain_codes)
    return {(layout.places[n].chip, layout.places[n].channel): state for n, state in states.items()}


def _started(layout: ArrayLayout, controls: Controls, chip: Chip) -> Shadow:
    """As the start leaves it, for the bits that controls share."""
    shadow, start = Shadow(layout, chip), layout.profile.init + layout.path.init + layout.path.start
    shadow.perform_all(step for step in start if step.write is not None)
    shadow.update(change for n in range(layout.profile.channels) for change in controls.gain(n, controls.full_gain))
    shadow.forget_selectors()
    return shadow


def _changes(
    controls: Controls, channel: int, state: tuple[int, int] | None, *, with_gains: bool
) -> tuple[Change, ...]:
    code, gain = state or (0, controls.full_gain)
    levelling = controls.gain(channel, gain) if with_gains else ()
    return controls.phase(channel, code, gain) + levelling + controls.switch(channel, on=state is not None, gain=gain)


def _beam(layout: ArrayLayout, controls: Controls, states: States, *, with_gains: bool) -> list[str]:
    operations = []
    for index, chip in enumerate(layout.chips):
        shadow, changes = _started(layout, controls, chip), list[Change]()
        for n in range(layout.profile.channels):
            changes += _changes(controls, n, states.get((index, n)), with_gains=with_gains)
        operations += shadow.update(changes, force=True) + shadow.perform_all(layout.path.latch)
    return _lines(operations)


def _row(layout: ArrayLayout, ram: Ram, row: int, states: States, ever_on: set[tuple[int, int]]) -> list[str]:
    """The switches that rows share are on for every element that any beam uses, so the weight alone turns one off."""
    side = layout.path.moved(ram, row - ram.row)
    layout = replace(layout, path=side)
    controls, filling, selecting = Controls(layout), [], []
    for index, chip in enumerate(layout.chips):
        shadow, weights, shared = _started(layout, controls, chip), list[Change](), list[Change]()
        for n in range(layout.profile.channels):
            switches = controls.named_switches(ram.shared, n, on=(index, n) in ever_on)
            fields = {change.field for change in switches}
            weights += [
                c for c in _changes(controls, n, states.get((index, n)), with_gains=True) if c.field not in fields
            ]
            shared += switches
        filling += shadow.update(weights + shared, force=True)
        shadow.forget_selectors()
        selecting += shadow.perform(ChipStep(write=ram.select.write, value=ram.select.value + row))
    return [
        f"# fill row {row}",
        *_lines(filling),
        f"# select row {row}; once it is filled, this is all that it takes",
        *_lines(selecting),
    ]


def _lines(operations: Sequence[Operation]) -> list[str]:
    return [f"cs{op.cs} {op.send.hex(' ').upper()}" if isinstance(op, Transfer) else repr(op) for op in operations]


def _unowned_notes(layout: ArrayLayout, controls: Controls) -> Iterator[str]:
    """A run reads these bits and keeps them. A file cannot."""
    by_register = {int(target.where): mask for target, mask in controls.unowned.items()}
    if by_register:
        yield "# In every beam, bits that labcal does not own are written as the profile says that a reset leaves them."
        yield "# If your chips hold other values there, put those into the frames:"
    for address, mask in by_register.items():
        yield f"#   register {address:#x}, bits {mask:#x}, written as {layout.profile.special(address).reset & mask:#x}"
