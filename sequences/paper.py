"""Steps 1-8 of Sebastian, Dayal, AliAhmad and Song (arXiv:2107.09561): 3NK - 3 readings."""

import math
from dataclasses import dataclass

from labcal.core.setting import State
from labcal.sequences.plan import Pick, Plan, Step
from labcal.solver.closed_form import cosine, phase_from_two_references

__all__ = ["paper_plan", "paper_readings"]

Angles = dict[State, float]


@dataclass(frozen=True)
class Singles:
    """The power of every state on its own."""

    power_w: list[list[float]]

    def of_element(self, element: int) -> list[State]:
        return [State(element, code) for code in range(len(self.power_w[element]))]

    def read_cosine(self, step: Step, a: State, b: State) -> Plan[float]:
        """Read two states together, and return the cosine of the phase between them."""
        both_w = yield step.read(a, b)
        return float(cosine(self.power_w[a.element][a.code], self.power_w[b.element][b.code], both_w))


def paper_readings(elements: int, codes: int) -> int:
    return 3 * elements * codes - 3


def paper_plan(elements: int, codes: int) -> Plan[None]:
    singles = yield from step_1_individual_powers(elements, codes)
    origin = step_2_set_the_reference()
    r1, r1_rad = yield from step_3_second_reference(singles, origin)
    yield Pick("R1", r1)
    phases = yield from step_4_other_antennas(singles, origin, r1, r1_rad)
    r2 = step_5_determine_r2(phases, r1_rad)
    yield Pick("R2", r2)
    yield from step_6_rest_of_first_antenna(singles, origin, r1, r2)
    r3 = step_7_determine_r3(phases)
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


def step_2_set_the_reference() -> State:
    """Ant0Ph0 is the origin of phase."""
    return State(0, 0)


def step_3_second_reference(singles: Singles, origin: State) -> Plan[tuple[State, float]]:
    """R1: the code of antenna 1 that is nearest to quadrature with the origin, and its phase.

    Mirroring every phase changes no later pick, so the sign is left for the solver to settle.
    """
    step = Step("step 3: second reference")
    cosines = {}
    for state in singles.of_element(1):
        cosines[state] = yield from singles.read_cosine(step, origin, state)
    r1 = min(cosines, key=lambda state: abs(cosines[state]))
    return r1, math.acos(cosines[r1])


def step_4_other_antennas(singles: Singles, origin: State, r1: State, r1_rad: float) -> Plan[Angles]:
    """Every state of the other antennas against the origin and R1; returns antenna 2's phases."""
    step = Step("step 4: other antennas")
    phases = {}
    for element in range(2, len(singles.power_w)):
        for state in singles.of_element(element):
            to_origin = yield from singles.read_cosine(step, origin, state)
            to_r1 = yield from singles.read_cosine(step, r1, state)
            if element == 2:
                phases[state] = phase_from_two_references(to_origin, to_r1, r1_rad)
    return phases


def step_5_determine_r2(phases: Angles, r1_rad: float) -> State:
    """R2: the code of antenna 2 that is nearest to quadrature with R1."""
    return min(phases, key=lambda state: abs(math.cos(phases[state] - r1_rad)))


def step_6_rest_of_first_antenna(singles: Singles, origin: State, r1: State, r2: State) -> Plan[None]:
    """The other codes of antenna 0 against R1 and R2."""
    step = Step("step 6: first antenna")
    for state in singles.of_element(origin.element):
        if state != origin:
            yield step.read(state, r1)
            yield step.read(state, r2)


def step_7_determine_r3(phases: Angles) -> State:
    """R3: the code of antenna 2 that is nearest to quadrature with the origin."""
    return min(phases, key=lambda state: abs(math.cos(phases[state])))


def step_8_rest_of_second_antenna(singles: Singles, r1: State, r3: State) -> Plan[None]:
    """The other codes of antenna 1 against R3; step 3 has read them against the origin."""
    step = Step("step 8: second antenna")
    for state in singles.of_element(r1.element):
        if state != r1:
            yield step.read(state, r3)
