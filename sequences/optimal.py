"""A plan that chooses its own readings: those that most shrink the summed variance of the fit so far.

It goes by the log alone, so a resumed run carries on from whatever was saved, whoever chose it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from labcal.core.envelope import Envelope
from labcal.core.errors import BenchError
from labcal.core.numeric import Ints
from labcal.core.reading import OFF_STEP, REFERENCE_STEP, RESUME_STEP, Reading
from labcal.core.setting import OFF, Setting
from labcal.sequences import guards
from labcal.sequences.plan import Plan, Request
from labcal.solver.structured import Structured
from labcal.solver.threads import one_blas_thread
from labcal.solver.uncertainty import sigmas
from labcal.solver.unit_findings import live_elements

__all__ = ["CHOSEN_STEP", "Aim", "count_own", "least_readings", "optimal_plan"]

CHOSEN_STEP = "optimal: chosen"
_GROUP_STATES = 512
_MOST_BATCH = 200


@dataclass(frozen=True)
class Aim:
    budget: int
    least: int
    """Readings that are taken whatever the target."""
    target_phase_deg: float | None
    envelope: Envelope
    guards: bool


def least_readings(elements: int, *, guards: bool) -> int:
    """Three to find each element's offset and one to check it, and a few to show the noise."""
    return 4 * elements + (6 if guards else 2)


def optimal_plan(
    elements: int, codes: int, aim: Aim, log: Sequence[Reading], fit: Callable[[], Structured]
) -> Plan[None]:
    yield from _offsets(elements, codes, log, aim)
    while (left := max(aim.budget - len(log), owed := aim.least - count_own(log))) > 0:
        model = fit()
        estimate = model.estimate(final=False)
        live = live_elements(estimate)
        count = max(4, elements // 2, len(log) // (4 if aim.target_phase_deg or elements * codes <= 512 else 2))
        if aim.target_phase_deg and owed <= 0 and len(log) >= 2 * least_readings(elements, guards=aim.guards):
            states = np.repeat(live, codes)
            sigma_deg = np.sqrt(np.mean(sigmas(estimate, states, 0)[2][states] ** 2))
            if sigma_deg < aim.target_phase_deg * (1 - 1 / np.sqrt(elements * codes)) / 1.3:
                return
        batch = guards.before_batch(log, estimate.used, count) if aim.guards else []
        chosen = _choose(model, live, min(count, left), aim)
        batch += [Request(setting, CHOSEN_STEP, replay=False, predicted=True) for setting in chosen]
        yield from (request for request in batch[:left])  # a list cannot be sent the watts


def count_own(log: Sequence[Reading]) -> int:
    """The check before a resume repeats settings, and so fixes no state."""
    return sum(reading.step != RESUME_STEP for reading in log)


def _offsets(elements: int, codes: int, log: Sequence[Reading], aim: Aim) -> Plan[None]:
    """Each element alone, then with the anchor at two codes a quarter turn apart."""
    for element in range(elements):
        yield Request(Setting({element: 0}), "optimal: singles")
    power_w = np.array([reading.power_w for reading in log if reading.step == "optimal: singles"])
    anchor = int(np.argmax(power_w > power_w.max() / 4))
    for element in range(elements):
        for code in (0, round(codes / 4)) if element != anchor else ():
            yield Request(Setting({anchor: 0, element: code}), "optimal: offsets")
    yield Request(Setting({anchor: 0}), REFERENCE_STEP if aim.guards else "optimal: repeat")
    if aim.guards:
        yield Request(OFF, OFF_STEP)
        yield Request(OFF, OFF_STEP)


@one_blas_thread
def _choose(model: Structured, live: np.ndarray, count: int, aim: Aim) -> list[Setting]:
    """Groups take turns, so that drift touches them alike."""
    problem = model.problem
    rng = np.random.default_rng(len(problem.power))
    others = np.delete(np.arange(problem.elements), model.anchor)
    groups = np.array_split(others, -(-len(others) // min(15, max(7, _GROUP_STATES // problem.codes))))
    shares = np.array_split(np.arange(min(count, _MOST_BATCH * len(groups))), len(groups))
    picked = [
        _best(model, np.append(model.anchor, groups[at]), live, len(share), aim, rng)
        for at, share in zip(rng.permutation(len(groups)), shares, strict=True)
        if len(share)
    ]
    return [each[turn] for turn in range(len(picked[0])) for each in picked if turn < len(each)]


def _pool(model: Structured, members: Ints, live: np.ndarray, size: int, aim: Aim, rng: np.random.Generator) -> Ints:
    """Random settings, -1 for off. Some elements must be off, or their means could not be told apart."""
    draw = rng.uniform(size=(size, len(members))) + 0.3 * ~live[members]
    draw[:, 0] -= 0.15  # the anchor ties the groups together, and is the origin of phase
    wanted = np.ceil(len(members) * (1 - rng.uniform(size=(size, 1)) ** 2)).clip(1, aim.envelope.max_on)
    codes = rng.integers(model.problem.codes, size=draw.shape)
    codes[rng.uniform(size=size) < 0.1, 0] = 0
    return np.where(draw.argsort(axis=1).argsort(axis=1) < wanted, codes, -1)


def _best(
    model: Structured, members: Ints, live: np.ndarray, count: int, aim: Aim, rng: np.random.Generator
) -> list[Setting]:
    problem, slots = model.problem, np.arange(len(members))
    pool = _pool(model, members, live, 3 * count + (700 if problem.states <= 128 else 150), aim, rng)
    parts = model.table[members][slots, pool] * (pool >= 0)
    field = parts.sum(axis=1)
    safe = (np.abs(field) + 0.5 * np.linalg.norm(parts, axis=1)) ** 2 * problem.unit_w < aim.envelope.ceiling_w
    safe &= aim.envelope.holds_while_switching(parts * np.sqrt(problem.unit_w))
    if not safe.any():
        raise BenchError("even one element is too near the meter's ceiling. Lower the level.")
    pool, field = pool[safe], field[safe]
    slope = np.exp(-1j * np.angle(field))[:, None] * model.frame[members][slots, pool] * (pool >= 0)
    rows = np.zeros((len(pool), len(members), 2, problem.codes))
    at = np.arange(len(pool))[:, None]
    rows[at, slots, 0, pool], rows[at, slots, 1, pool] = slope.real, -slope.imag
    spread = model.posterior.covariance_with(rows, members).reshape(len(pool), -1)
    power = np.abs(field) ** 2 + 1e-12
    size = model.posterior.scales.size[members]
    worth = np.repeat(np.outer(np.where(live[members], size, size.max()) ** -2, [0.6, 1]), problem.codes)
    among, gain = spread @ rows.reshape(len(pool), -1).T, (spread * worth) @ spread.T
    # Near a null, the field's uncertain direction bends the reading away from its slope.
    noise = model.noise.variance(model.noise.mean(power)) / (4 * power) + 2 * among.diagonal() ** 2 / power
    chosen = []
    for _ in range(count):
        best = int(np.argmax(gain.diagonal() / (noise + among.diagonal().clip(0))))
        share = among[:, best] / (noise[best] + max(among[best, best], 0))
        cross = gain[:, best] - share * gain[best, best] / 2
        gain -= np.column_stack([share, cross]) @ np.array([cross, share])
        among -= np.outer(share, among[best])
        chosen.append(Setting((element, code) for element, code in zip(members, pool[best], strict=True) if code >= 0))
    return chosen
