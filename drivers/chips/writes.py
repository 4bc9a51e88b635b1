"""The frames that set a beam, for firmware to replay."""

from collections.abc import Sequence

from labcal.drivers.buses.bus import Transfer
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Controls
from labcal.drivers.chips.layout import ArrayLayout

__all__ = ["beam_writes"]


def beam_writes(layout: ArrayLayout, beams: Sequence[Sequence[int]]) -> list[list[str]]:
    """Each beam writes every control, so it does not depend on the beam before. A code of -1 is off."""
    controls, written = Controls(layout), []
    for codes in beams:
        wanted = {(p.chip, p.channel): code for p, code in zip(layout.places, codes, strict=True) if code >= 0}
        operations = []
        for index, chip in enumerate(layout.chips):
            shadow, channels = Shadow(layout, chip), range(layout.profile.channels)
            start = layout.profile.init + layout.path.init + layout.path.start
            shadow.perform_all(step for step in start if step.write is not None)  # for the bits that controls share
            shadow.forget_selectors()
            changes = [
                change
                for n in channels
                for change in controls.phase(n, wanted.get((index, n), 0)) + controls.switch(n, on=(index, n) in wanted)
            ]
            operations += shadow.update(changes, force=True) + shadow.perform_all(layout.path.latch)
        written.append(
            [f"cs{op.cs} {op.send.hex(' ').upper()}" if isinstance(op, Transfer) else repr(op) for op in operations]
        )
    return written
