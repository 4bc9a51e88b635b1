"""Steps 1-8 of Sebastian, Dayal, AliAhmad and Song (arXiv:2107.09561): 3NK - 3 readings."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labcal.core.numeric import Floats, ideal_ramp
from labcal.core.setting import State
from labcal.sequences.plan import Pick, Plan, Step
from labcal.solver.classic.closed_form import cosine, phase_from_two_references

__all__ = ["paper_plan", "paper_readings"]

Angles = dict[State, float]
_PARALLEL = 0.93
"""References whose cosine is larger cannot fix a phase between them."""
_IN_LINE = 0.5
"""A cosine. With four codes, R1 may be 45 degrees from quadrature, and R2 then as far from in line."""
_STRONG = 1 / 4
"""Of the second strongest element's power. A weaker one would make a noisy reference."""
_TURNS = 0.5
"""An element whose cosines span less than this, out of 2, is stuck."""
_OFF_THE_SINUSOID = 0.3
"""A shifter's own errors move a cosine by about this much at most; a glitch moves it by more."""


@dataclass(frozen=True)
class Singles:
    """The power of every state on its own."""

    power_w: list[list[float]]

    def of_element(self, element: int) -> list[State]:
        return [State(element, code) for code in range(len(self.power_w[element]))]

    @cached_property
    def _strength(self) -> Floats:
        """Each element's power against the second strongest's."""
        power_w = np.median(self.power_w, axis=1)
        return np.asarray(power_w / max(np.sort(power_w)[-2], 1e-300))

    def is_strong(self, element: int) -> bool:
        return bool(self._strength[element] > _STRONG)

    def fittest_elements(self) -> list[int]:
        """The strong ones in order, then the rest, strongest first."""
        return sorted(range(len(self.power_w)), key=lambda n: (0, n) if self.is_strong(n) else (1, -self._strength[n]))

    def read_cosine(self, step: Step, a: State, b: State) -> Plan[float]:
        """Read two states together, and return the cosine of the phase between them."""
        both_w = yield step.read(a, b)
        return float(cosine(self.power_w[a.element][a.code], self.power_w[b.element][b.code], both_w))


def paper_readings(elements: int, codes: int) -> int:
    return 3 * elements * codes - 3


def paper_plan(elements: int, codes: int, *, wary: bool = False) -> Plan[None]:
    """A `wary` plan does not let one bad reading choose a reference.

    The paper's antennas 0, 1 and 2 are here the first three that are neither weak nor stuck.
    """
    singles = yield from step_1_individual_powers(elements, codes)
    first, *others = singles.fittest_elements()
    origin = step_2_set_the_reference(first)
    yield Pick("origin", origin)
    r1, to_origin = yield from step_3_second_reference(singles, origin, others, wary)
    yield Pick("R1", r1)
    others.remove(r1.element)
    r1_rad = math.acos(to_origin[r1])
    phases = yield from step_4_other_antennas(singles, origin, r1, others, to_origin)
    third = next((phases[n] for n in others if singles.is_strong(n) and _can_refer(phases[n], r1_rad)), None)
    if third is None:
        yield from _with_two_antennas(singles, origin, r1, to_origin)
        return
    r2 = step_5_determine_r2(third, r1_rad, wary)
    yield Pick("R2", r2)
    yield from step_6_rest_of_first_antenna(singles, origin, r1, r2)
    r3 = step_7_determine_r3(third, wary)
    yield Pick("R3", r3)
    yield from step_8_rest_of_second_antenna(singles, r1, r3)


def step_1_individual_powers(elements: int, codes: int) -> Plan[Singles]:
    """Every state on its own."""
    step = Step("step 1: singles")
    power_w: list[list[float]] = [[] for _ in range(elements)]
    for element in range(elements):
        for code in range(codes):
            power_w[element].append((yield step.read(State(element, code))))
    return Singles(power_w)


def step_2_set_the_reference(element: int) -> State:
    """Ant0Ph0 is the origin of phase."""
    return State(element, 0)


def step_3_second_reference(
    singles: Singles, origin: State, candidates: list[int], wary: bool
) -> Plan[tuple[State, Angles]]:
    """R1: the code of antenna 1 that is nearest to quadrature with the origin; and the cosines read.

    If that antenna is stuck, the next is tried at no cost, for step 4 needs the same readings. Mirroring every phase
    changes no later pick, so the sign of R1 is left for the solver to settle.
    """
    step = Step("step 3: second reference")
    cosines: Angles = {}
    for element in candidates:
        for state in singles.of_element(element):
            cosines[state] = yield from singles.read_cosine(step, origin, state)
        own = {state: cosines[state] for state in singles.of_element(element)}
        r1 = _nearest_quadrature(own, wary)
        if abs(own[r1]) < _PARALLEL and max(own.values()) - min(own.values()) > _TURNS:
            return r1, cosines
    return _nearest_quadrature({s: cosines[s] for s in singles.of_element(candidates[0])}, wary), cosines


def step_4_other_antennas(
    singles: Singles, origin: State, r1: State, others: list[int], to_origin: Angles
) -> Plan[dict[int, Angles]]:
    """Every state of the other antennas against the origin and R1; returns their phases."""
    step = Step("step 4: other antennas")
    phases: dict[int, Angles] = {element: {} for element in others}
    for element in sorted(others):
        for state in singles.of_element(element):
            a = to_origin[state] if state in to_origin else (yield from singles.read_cosine(step, origin, state))
            b = yield from singles.read_cosine(step, r1, state)
            phases[element][state] = phase_from_two_references(a, b, math.acos(to_origin[r1]))
    return phases


def step_5_determine_r2(phases: Angles, r1_rad: float, wary: bool) -> State:
    """R2: the code of antenna 2 that is nearest to quadrature with R1."""
    return _nearest_quadrature({state: math.cos(phase - r1_rad) for state, phase in phases.items()}, wary)


def step_6_rest_of_first_antenna(singles: Singles, origin: State, r1: State, r2: State) -> Plan[None]:
    """The other codes of antenna 0 against R1 and R2."""
    step = Step("step 6: first antenna")
    for state in singles.of_element(origin.element):
        if state != origin:
            yield step.read(state, r1)
            yield step.read(state, r2)


def step_7_determine_r3(phases: Angles, wary: bool) -> State:
    """R3: the code of antenna 2 that is nearest to quadrature with the origin."""
    return _nearest_quadrature({state: math.cos(phase) for state, phase in phases.items()}, wary)


def step_8_rest_of_second_antenna(singles: Singles, r1: State, r3: State) -> Plan[None]:
    """The other codes of antenna 1 against R3; step 3 has read them against the origin."""
    step = Step("step 8: second antenna")
    for state in singles.of_element(r1.element):
        if state != r1:
            yield step.read(state, r3)


def _nearest_quadrature(cosines: Angles, wary: bool) -> State:
    """When wary, pass over a code that the sinusoid through all of them puts far from quadrature."""
    values = np.array(list(cosines.values()))
    if wary:
        smooth = 2 * (np.fft.fft(values)[1] * ideal_ramp(len(values), 1)).real / len(values)
        values = np.maximum(np.abs(values), np.abs(smooth) - _OFF_THE_SINUSOID)
    return list(cosines)[int(np.abs(values).argmin())]


def _can_refer(phases: Angles, r1_rad: float) -> bool:
    return all(min(abs(math.cos(phase - to)) for phase in phases.values()) < _PARALLEL for to in (0, r1_rad))


def _with_two_antennas(singles: Singles, origin: State, r1: State, to_origin: Angles) -> Plan[None]:
    """Steps 5-8 without a third antenna: R2 and R3 lie a quarter turn from R1 and the origin, on their antennas.

    R2 is then in line with the origin. If the codes do not span a whole turn it may not be, and another is chosen.
    """
    codes = len(singles.power_w[0])
    r2, r3 = (State(state.element, (state.code + round(codes / 4)) % codes) for state in (r1, origin))
    if abs(to_origin[r2]) < _IN_LINE:
        r2 = max((s for s in singles.of_element(r1.element) if s != r1), key=lambda state: abs(to_origin[state]))
    yield Pick("R2", r2)
    yield from step_6_rest_of_first_antenna(singles, origin, r1, r2)
    yield Pick("R3", r3)
    yield from step_8_rest_of_second_antenna(singles, r1, r3)
