"""A simulated array whose controls are wired otherwise than its user thinks, checked with no sockets."""

import cmath
import math

from labcal.core.events import Note
from labcal.core.instrument import Size
from labcal.sequences.check import BenchCheck
from labcal.sequences.plan import Request
from tests.kit.builders import world


class Miswired:
    """`phase_of` and `gain_of` give, for each element, the control that reaches it; None is no control.

    `vector` turns a code's nominal angle into the element's weight.
    """

    def __init__(self, *, phase_of=(), gain_of=(), always_on=(), inverted=False, vector=None, switches=True, **keys):
        self.world = world(**{"gain_codes": 8, **keys})
        self.size = Size(self.world.elements, self.world.codes, 1, switches, self.world.gain_codes)
        self.phase_of, self.gain_of, self.inverted = dict(phase_of), dict(gain_of), inverted
        self.always_on = set(always_on if switches else range(self.size.elements))
        for code in range(self.size.codes) if vector else ():
            angle = 2 * math.pi * code / self.size.codes
            self.world.truth[:, code] *= vector(angle) / cmath.exp(1j * angle)
        self.readings = self.most_on = 0

    def read(self, setting):
        self.readings, self.most_on = self.readings + 1, max(self.most_on, len(setting))
        on = [n for n in range(self.size.elements) if (n in setting) != self.inverted or n in self.always_on]
        gains = {n: setting.gains[m] for n in on if (m := self.gain_of.get(n, n)) in setting.gains}
        self.world.apply({n: setting.get(self.phase_of.get(n, n), 0) for n in on}, gains)
        return self.world.read_watts()

    def check(self):
        """The lines, by topic."""
        plan, lines, power_w = BenchCheck(self.size, 0, 0).with_rf(None), {}, None
        try:
            while True:
                item = plan.send(power_w)
                if isinstance(item, Request):
                    power_w = self.read(item.setting)
                elif isinstance(item, Note):
                    lines[item.topic] = item
        except StopIteration:
            return lines
