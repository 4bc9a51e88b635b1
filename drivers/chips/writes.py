"""The frames that set a beam, for firmware to replay."""

from collections.abc import Sequence

from labcal.drivers.buses.bus import Transfer
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Change, Controls
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.gain_codes import check_gains

__all__ = ["beam_writes"]


def beam_writes(
    layout: ArrayLayout, beams: Sequence[Sequence[int]], gains: Sequence[Sequence[int]] | None = None
) -> list[list[str]]:
    """Each beam writes every control, so it does not depend on the beam before. A code of -1 is off.

    `gains` has a row of gain codes for each beam. Without it, the gain controls are taken to stay at full gain.
    """
    controls, written, channels = Controls(layout), [], range(layout.profile.channels)
    at_full_gain = [[controls.full_gain] * layout.elements] * len(beams)
    for codes, gain_codes in zip(beams, at_full_gain if gains is None else gains, strict=True):
        states = {n: state for n, state in enumerate(zip(codes, gain_codes, strict=True)) if state[0] >= 0}
        check_gains({n: gain for n, (_, gain) in states.items()}, layout.elements, layout.gain_codes)
        wanted = {(layout.places[n].chip, layout.places[n].channel): state for n, state in states.items()}
        operations = []
        for index, chip in enumerate(layout.chips):
            shadow = Shadow(layout, chip)
            start = layout.profile.init + layout.path.init + layout.path.start
            shadow.perform_all(step for step in start if step.write is not None)  # for the bits that controls share
            shadow.update(change for n in channels for change in controls.gain(n, controls.full_gain))
            shadow.forget_selectors()
            changes: list[Change] = []
            for n in channels:
                code, gain = wanted.get((index, n), (0, controls.full_gain))
                changes += controls.phase(n, code) + (() if gains is None else controls.gain(n, gain))
                changes += controls.switch(n, on=(index, n) in wanted, gain=gain)
            operations += shadow.update(changes, force=True) + shadow.perform_all(layout.path.latch)
        written.append(
            [f"cs{op.cs} {op.send.hex(' ').upper()}" if isinstance(op, Transfer) else repr(op) for op in operations]
        )
    return written
