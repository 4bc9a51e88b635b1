"""An array plug-in for TMYTEK's BBoard, through the vendor's TLKCore. Tested against a fake of that API only."""

from collections.abc import Mapping
from typing import Any

from labcal import BenchError, InputError, TransientError

PHASE_BITS = 6
GAIN_STEPS = 16
SWITCH, PHASE, GAIN = "switchChannel", "setChannelPhaseStep", "setChannelGainStep"
OFF, ON = True, False
"""The argument of switchChannel is `disable`."""


class BBoard:
    """The class is the factory. It only checks its options, so a dry run needs neither the board nor TLKCore."""

    elements = 4
    gain_codes = GAIN_STEPS

    def __init__(
        self,
        frequency_hz: float,
        serial: str,
        address: str,
        device_type: int,
        direction: str,
        common_gain_step: int,
        phase_bits: int = PHASE_BITS,
        phase_sense: int = 1,
        gain_sense: int = 1,
    ) -> None:
        for name, text in (("serial", serial), ("address", address)):
            if not (isinstance(text, str) and text.strip()):
                raise InputError(f"array.plugin_options.{name} is {text!r}. Give the board's own, in quotes.")
        if direction not in ("tx", "rx"):
            raise InputError(f'array.plugin_options.direction is {direction!r}. Give "tx" or "rx".')
        if type(device_type) is not int:
            raise InputError(f"array.plugin_options.device_type is {device_type!r}. Give a whole number.")
        for name, value, allowed in (
            ("common_gain_step", common_gain_step, range(GAIN_STEPS)),
            ("phase_bits", phase_bits, range(2, PHASE_BITS + 1)),
            ("phase_sense", phase_sense, (1, -1)),
            ("gain_sense", gain_sense, (1, -1)),
        ):
            if type(value) is not int or value not in allowed:
                raise InputError(f"array.plugin_options.{name} is {value!r}. Give one of {list(allowed)}.")
        self.codes, self.phase_sense = 2**phase_bits, phase_sense
        self._serial, self._address, self._device_type = serial, address, device_type
        self._direction, self._common_gain_step = direction, common_gain_step
        self._phase_steps = range(0, 2**PHASE_BITS, 2**PHASE_BITS // self.codes)
        self._gain_steps = range(GAIN_STEPS)[::gain_sense]  # labcal's last gain code is the strongest
        self._tlkcore: Any = None
        self._service: Any = None
        self._held: dict[tuple[str, int], int] = {}
        """What the board is known to hold, by function and element."""

    def start(self) -> dict[str, str]:
        """labcal calls this again after `make_safe`, and records what it returns."""
        if self._service is None:
            self._connect()
        self._call("setRFMode", getattr(self._tlkcore.RFMode, self._direction.upper()))
        self.make_safe()  # it may have woken with its channels on
        self.apply({})
        self._call("setComGainStep", self._common_gain_step)
        return {"model": "BBoard", "serial": self._serial, "firmware": self._call("queryFWVer")}

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None) -> None:
        """Elements go off first and on last, so no more are ever on than in this setting or the one before."""
        for element in range(self.elements):
            if element not in setting:
                self._set(SWITCH, element, OFF)
        for element in range(self.elements):  # one that is off is parked at code 0 and full gain
            gain_code = (gains or {}).get(element, -1) if element in setting else -1
            self._set(PHASE, element, self._phase_steps[setting.get(element, 0)])
            self._set(GAIN, element, self._gain_steps[gain_code])
        for element in setting:
            self._set(SWITCH, element, ON)

    def tune(self, frequency_hz: float) -> None:
        """Raw steps go through no table of frequencies. Having this method saves connecting again."""

    def make_safe(self) -> None:
        """Every channel is told, whatever it is thought to hold, and even if another refuses."""
        self._held.clear()
        refusals = []
        for element in range(self.elements):
            try:
                self._set(SWITCH, element, OFF)
            except TransientError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    def close(self) -> None:
        service, self._service = self._service, None
        if service is not None:
            service.DeInitDev(self._serial)

    def _connect(self) -> None:
        try:
            import tlkcore
        except ImportError as error:
            raise BenchError(f"TLKCore cannot be loaded ({error}). Install version 2.3 or later of it.") from None
        service = tlkcore.TLKCoreService()
        if not service.running:
            raise BenchError("TLKCore's service did not start. See its own log.")
        answer = service.initDev(self._serial, self._address, self._device_type)  # with an address, it needs no scan
        if answer.RetCode is not tlkcore.RetCode.OK:
            raise BenchError(
                f"BBoard {self._serial} did not answer at {self._address}: {answer.RetMsg}. "
                "Check its cable, and array.plugin_options."
            )
        self._tlkcore, self._service = tlkcore, service

    def _set(self, function: str, element: int, value: int) -> None:
        """Only what changes is sent. After a call that fails, the board may hold the old value or the new one."""
        if self._held.pop((function, element), None) != value:
            self._call(function, element + 1, value)  # its channels count from 1
        self._held[function, element] = value

    def _call(self, function: str, *arguments: object) -> Any:
        """TLKCore reports a failure in its answer. A TransientError has labcal try the reading again."""
        if self._service is None:
            raise BenchError(f"BBoard {self._serial} is not connected.")
        answer = getattr(self._service, function)(self._serial, *arguments)
        if answer.RetCode is not self._tlkcore.RetCode.OK:
            raise TransientError(f"BBoard {self._serial} refused {function}{arguments}: {answer.RetMsg}")
        return answer.RetData
