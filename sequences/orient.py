"""The short run that `labcal orient` takes at each place of the probe."""

from dataclasses import replace

from labcal.core.calibration import Calibration
from labcal.core.instrument import Shape, Size
from labcal.core.method import Method
from labcal.core.numeric import Ints
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.sequences.methods import calibrator_for
from labcal.sequences.plan import Plan, Request

__all__ = ["ShortRun"]

_LEAST_CODES = 8
"""Enough to show which way phase turns, even where the codes are delays that span more than a turn."""


class ShortRun:
    """An ordinary plan on a few evenly spaced codes: the paper's, or REV if the chip cannot switch off."""

    def __init__(self, array: Shape, within: Method, neighbours: Ints) -> None:
        """`within` gives the envelope."""
        codes = next((n for n in range(_LEAST_CODES, array.codes) if array.codes % n == 0), array.codes)
        self._step = array.codes // codes
        size = Size(array.elements, codes, array.phase_sense, array.can_switch_off)
        method = replace(within, plan="paper" if array.can_switch_off else "rev")
        self._calibrator = calibrator_for(size, method, neighbours=neighbours)

    @property
    def expected_readings(self) -> int:
        return self._calibrator.expected_readings

    def plan(self) -> Plan[Calibration]:
        """The table counts only the codes that were used."""
        log: list[Reading] = []
        inner, power_w = self._calibrator.plan(log), None
        while True:
            try:
                item = next(inner) if power_w is None else inner.send(power_w)
            except StopIteration:
                return self._calibrator.solve(log)
            if isinstance(item, Request):
                spread = Setting({element: code * self._step for element, code in item.setting.items()})
                power_w = yield replace(item, setting=spread, replay=False)
                log.append(Reading(item.setting, power_w, step=item.step))
