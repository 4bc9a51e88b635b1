"""A simulated array and meter in one object, with no wires between them."""

import cmath
import math
from collections.abc import Mapping, Sequence

import numpy as np

from labcal.core.numeric import Complexes, Floats
from labcal.core.units import dbm_to_watts
from labcal.files.gain_codes import check_gains
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.band import band_factor, span_factor
from labcal.mock_instruments.physics.drive import Drive, Rounding, Scene
from labcal.mock_instruments.physics.elements import Elements
from labcal.mock_instruments.physics.gain_control import GainControl
from labcal.mock_instruments.physics.truth import draw_truth

__all__ = ["World"]


class World:
    """Fits the Array and Meter protocols, and is the Medium behind the wire-level mocks."""

    def __init__(
        self,
        simulation: Simulation,
        positions: Floats | None = None,
        chip_gain_codes: int | None = None,
        *,
        delay_s: float | None = None,
        rounding: Rounding | None = None,
    ) -> None:
        """`positions`, a row for each element, say which are neighbours. Without them the elements form a line.

        `chip_gain_codes` is the number that the mock chips have, if only some of them are in use. If their codes are
        delays, `delay_s` is that of them all, and `tune` sets the span. If they round their weights, so does the truth.
        """
        self.simulation, self._chip_gain_codes = simulation, chip_gain_codes
        self._delay_s, self._rounding = delay_s, rounding
        truth_rng, self._rng, elements_rng = np.random.default_rng(simulation.seed).spawn(3)
        nominal = math.sqrt(dbm_to_watts(simulation.level_dbm))
        drawn = draw_truth(simulation, truth_rng)
        self._gain = GainControl(simulation, drawn, chip_gain_codes)
        self.truth = nominal * drawn.at_full_gain * self._gain.at_last_code()
        """Elements x codes, in sqrt(W) at the meter, at the last gain code. The other gain codes follow any change."""
        self.gain_codes = self._gain.gain_codes
        self.elements: int = self.truth.shape[0]
        self.codes: int = self.truth.shape[1]
        spectrum = np.abs(np.fft.fft(self.truth)).sum(axis=0)
        self.phase_sense: int = simulation.phase_sense or (1 if spectrum[1] >= spectrum[-1] else -1)
        self._span_deg = simulation.span_deg or 360.0
        """What all the codes span, at the present frequency."""
        self._band = span_factor(simulation, (self.elements, self.codes), self._span_deg)
        self._rounded = np.array([self._rounding_error(code) for code in range(self.codes)])
        self.truth = self.truth * self._band * self._rounded
        self.level_db = 0.0
        """Added to everything; change it to move the probe."""
        self._leaks = np.zeros(self.elements, complex)
        if simulation.isolation_db is not None:
            turns = truth_rng.uniform(size=self.elements)
            self._leaks = nominal * 10 ** (-simulation.isolation_db / 20) * np.exp(2j * np.pi * turns)
        self._leak = complex(self._leaks.sum())
        self._array = Elements(simulation, (self.elements, self.codes), positions, elements_rng)
        if simulation.coupling_db is not None:
            turn = cmath.exp(2j * math.pi * truth_rng.uniform())
            self._array.common_pull = 10 ** (simulation.coupling_db / 20) * turn
        self._noise = nominal * 10 ** (-simulation.snr_db / 20) / math.sqrt(2)
        self._setting: Mapping[int, int] = {}
        self._gains: Mapping[int, int] = {}
        self._count, self._last_w = 0, 0.0

    def _rounding_error(self, code: int) -> complex:
        """What it multiplies a state by, at full gain."""
        if self._rounding is None:
            return 1
        drive, _ = self._rounding(code / self.codes, 0)
        return drive.amplitude * self._turn(drive.turns - code / self.codes)

    @property
    def truth_by_gain(self) -> Complexes:
        """Elements x gain codes x codes. It is built each time, so a change to it has no effect."""
        if self._rounding is None:
            return np.asarray(self.truth[:, None] * self._gain.factors())
        shape = self.elements, self.gain_codes, self.codes
        return np.reshape([self._state(*at) for at in np.ndindex(shape)], shape)

    def _state(self, element: int, gain_code: int, code: int) -> complex:
        """One entry of `truth_by_gain`."""
        if self._rounding is None or gain_code == self.gain_codes - 1:
            return complex(self.truth.item(element, code) * self._gain.factor(element, gain_code, code))
        return self._field(element, *self._rounding(code / self.codes, self._gain.share_of(gain_code)))

    @property
    def observable(self) -> Complexes:
        """Each state's change from off at code 0, which is all that power can reveal."""
        return self.truth - self._leaks[:, None]

    @property
    def in_use(self) -> Complexes:
        """That change as it is now in a beam: with all live elements on and warm, at low power."""
        return self._in_a_beam(self.truth[:, None])[:, 0]

    @property
    def in_use_by_gain(self) -> Complexes:
        """Elements x gain codes x codes. `in_use` is its last gain code."""
        return self._in_a_beam(self.truth_by_gain)

    def _in_a_beam(self, by_gain: Complexes) -> Complexes:
        factor = self._array.in_use(np.flatnonzero(self.truth.any(axis=1)).tolist())
        return np.asarray((by_gain * factor[:, None, None] - self._leaks[:, None, None]) * 10 ** (self._drift_db / 20))

    def require_gain_codes(self) -> None:
        """Refuse now what the first use of a gain code would: a measured table that has too few."""
        self._gain.require_enough_measured()

    @property
    def _drift_db(self) -> float:
        simulation = self.simulation
        return simulation.drift_db * -math.expm1(-self._count / (simulation.drift_readings or self.truth.size))

    def tune(self, frequency_hz: float) -> None:
        """A measured table has its own values at each frequency, and the error model has `band_factor`."""
        if self.simulation.table is not None:
            simulation = self.simulation.model_copy(update={"table_frequency": frequency_hz})
            tuned = World(simulation, chip_gain_codes=self._chip_gain_codes, rounding=self._rounding)
            self.truth, self._gain = tuned.truth, tuned._gain
        else:
            if self._delay_s:
                self._span_deg = 360 * frequency_hz * self._delay_s
            simulation, shape = self.simulation, (self.elements, self.codes)
            band = band_factor(simulation, shape, frequency_hz) * span_factor(simulation, shape, self._span_deg)
            self.truth, self._band = self.truth * (band / self._band), band

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None) -> None:
        """As the Array protocol asks, the other elements are parked at code 0 and full gain."""
        if gains:
            check_gains(gains, self.elements, self.gain_codes)
            self.require_gain_codes()
        self._setting, self._gains = setting, gains or {}

    def read_watts(self) -> float:
        fields = {element: self.truth.item(element, code) for element, code in self._setting.items()}
        for element, gain_code in self._gains.items():
            if element in fields:
                fields[element] = self._state(element, gain_code, self._setting[element])
        return self._detect(fields, Scene({}, {}))

    def measure(self, scene: Scene) -> float:
        return self._detect(self._driven(scene), scene)

    def outputs(self, scene: Scene, groups: Sequence[Sequence[int]]) -> list[complex]:
        """One reading by a coherent receiver: the field of each group of elements in sqrt(W), before any noise."""
        changes, gain = self._one_reading(self._driven(scene), scene)
        return [gain * sum(self._leaks.item(n) + changes.get(n, 0) for n in group) for group in groups]

    @property
    def noise_amplitude(self) -> float:
        """The rms of the complex noise that adds to the field of a reading, in sqrt(W)."""
        return self._noise * math.sqrt(2)

    def _driven(self, scene: Scene) -> dict[int, complex]:
        return {n: self._field(n, drive, scene.turned_down.get(n, 0)) for n, drive in scene.drives.items()}

    def _field(self, element: int, drive: Drive, turned_down: float) -> complex:
        """A chip with finer codes than the truth turns the nearest state by the difference."""
        code = round(drive.turns * self.codes) % self.codes
        field = drive.amplitude * self._turn(drive.turns - code / self.codes) * self.truth.item(element, code)
        field /= self._rounded.item(code)  # which is in the drive, and in the truth too
        return complex(field * self._gain.turned_down(element, turned_down, code) if turned_down else field)

    def _turn(self, turns: float) -> complex:
        return cmath.exp(1j * math.radians(self._span_deg) * self.phase_sense * turns)

    def _one_reading(self, fields: Mapping[int, complex], scene: Scene) -> tuple[dict[int, complex], float]:
        """How each element's field differs from what it leaks when it is parked, and the gain that is common to all."""
        self._array.pass_one_reading(fields)
        fields = self._array.disturbed(fields)
        changes = {element: each - self._leaks.item(element) for element, each in fields.items()}
        for element in (scene.held.keys() | scene.turned_down.keys()) - fields.keys():
            # What leaks has been through the phase shifter and the gain control.
            share = scene.turned_down.get(element)
            through = self._turn(scene.held.get(element, 0)) * (
                self._gain.turned_down(element, share, 0) if share else 1
            )
            changes[element] = self._leaks.item(element) * (through - 1)
        gain = scene.gain * 10 ** ((self.level_db + self._drift_db) / 20)
        self._count += 1
        return changes, gain

    def _detect(self, fields: Mapping[int, complex], scene: Scene) -> float:
        simulation, rng = self.simulation, self._rng
        changes, gain = self._one_reading(fields, scene)
        field = gain * (self._leak + sum(changes.values()))
        power_w = abs(field + scene.noise * self._noise * complex(rng.standard_normal(), rng.standard_normal())) ** 2
        if simulation.compression_dbm is not None:  # 1 dB low at that power
            power_w /= 1 + (10**0.1 - 1) * power_w / dbm_to_watts(simulation.compression_dbm)
        if simulation.meter_slope:  # a log detector, true at the level of a nominal element
            power_w *= (power_w / dbm_to_watts(simulation.level_dbm)) ** simulation.meter_slope if power_w else 0
        if simulation.meter_memory:  # its filter has not emptied
            power_w = self._last_w = power_w + simulation.meter_memory * (self._last_w - power_w)
        if simulation.relative_noise:
            power_w *= 1 + simulation.relative_noise * rng.standard_normal()
        if simulation.glitch_rate and rng.uniform() < simulation.glitch_rate:
            power_w *= 10 ** (simulation.glitch_db * (1 if rng.uniform() < 0.5 else -1) / 10)
        if simulation.detector_noise_dbm is not None:
            power_w += dbm_to_watts(simulation.detector_noise_dbm) * rng.standard_normal()
        return float(power_w)
