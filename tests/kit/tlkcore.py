"""A strict fake of as much of TMYTEK's TLKCore as the vendor's own examples use on a BBoard, in front of a World.

It has no other function, so a scan or an invented call fails. The name of its one error code is made up.
"""

from enum import Enum
from types import SimpleNamespace

RetCode = Enum("RetCode", "OK FAILED")
RFMode = Enum("RFMode", "TX RX")
CHANNELS, PHASE_STEPS, GAIN_STEPS = range(1, 5), range(64), range(16)


def _answer(code=RetCode.OK, message="", data=None):
    return SimpleNamespace(RetCode=code, RetMsg=message, RetData=data)


class FakeBoard:
    """It wakes with every channel on, at steps of its own. It is also the meter in front of it."""

    def __init__(self, world, where, gain_sense=1):
        self.world, self._where, self._gain_codes = world, where, GAIN_STEPS[::gain_sense]
        self.running, self.connected, self.mode, self.common_gain_step = True, False, None, None
        self.off, self.phase, self.gain = (dict.fromkeys(CHANNELS, each) for each in (False, 21, 5))
        self.writes, self.needless_writes, self.most_on = 0, 0, 0
        self.refuses = lambda table, channel: False
        """A write that it refuses still takes effect, as when only the answer is lost."""

    @property
    def module(self):
        return SimpleNamespace(TLKCoreService=lambda: self, RetCode=RetCode, RFMode=RFMode)

    def read_watts(self):
        on = [channel for channel in CHANNELS if not self.off[channel]]
        assert self.mode is RFMode.TX and self.common_gain_step is not None
        for channel in set(CHANNELS) - set(on):
            assert (self.phase[channel], self.gain[channel]) == (0, self._gain_codes[-1]), "it is not parked"
        codes = {channel - 1: range(0, 64, 64 // self.world.codes).index(self.phase[channel]) for channel in on}
        self.world.apply(codes, {channel - 1: self._gain_codes[self.gain[channel]] for channel in on})
        return self.world.read_watts()

    def initDev(self, sn, address, dev_type):
        assert not self.connected
        self.connected = (sn, address, dev_type) == self._where
        return _answer() if self.connected else _answer(RetCode.FAILED, "no such device")

    def DeInitDev(self, sn):
        self._require(sn)
        self.connected = False
        return _answer()

    def queryFWVer(self, sn):
        self._require(sn)
        return _answer(data="fake")

    def setRFMode(self, sn, mode):
        self._require(sn)
        self.mode = RFMode(mode)
        return _answer()

    def setComGainStep(self, sn, step):
        self._require(sn)
        assert step in GAIN_STEPS and all(self.off.values())
        self.common_gain_step = step
        return _answer()

    def switchChannel(self, sn, channel, disable):
        assert type(disable) is bool
        answer = self._write(sn, self.off, channel, disable)
        self.most_on = max(self.most_on, 0 if disable else list(self.off.values()).count(False))
        return answer

    def setChannelPhaseStep(self, sn, channel, step):
        assert type(step) is int and step in PHASE_STEPS
        return self._write(sn, self.phase, channel, step)

    def setChannelGainStep(self, sn, channel, step):
        assert type(step) is int and step in GAIN_STEPS
        return self._write(sn, self.gain, channel, step)

    def _require(self, sn):
        assert self.connected and sn == self._where[0]

    def _write(self, sn, table, channel, value):
        self._require(sn)
        assert self.mode and type(channel) is int and channel in CHANNELS
        self.writes += 1
        if table[channel] == value:
            self.needless_writes += 1
        table[channel] = value
        return _answer(RetCode.FAILED, "timed out") if self.refuses(table, channel) else _answer()
