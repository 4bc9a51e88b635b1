"""The table of methods: for each plan's name, what it needs and what it reads.

The plan has no say in how its readings are fitted. It only decides which classic solvers can stand in for that fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from labcal.core.calibration import Calibration
from labcal.core.choices import PlanName
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.instrument import Shape, Size
from labcal.core.method import Method
from labcal.core.numeric import Complexes, Ints, line_of
from labcal.core.prior import Prior
from labcal.core.reading import GUARD_STEPS, MANY_ON_STEP, REPEAT_STEP, Reading
from labcal.core.setting import OFF, State
from labcal.core.size import check_gain_size, check_size
from labcal.model.log import Log
from labcal.model.ramp import WHOLE_TURN_DEG
from labcal.sequences.gains import SURVEY_STEP, gain_readings, least_gain_readings
from labcal.sequences.guards import Guards
from labcal.sequences.optimal import Aim, count_own, least_readings, most_readings, optimal_plan
from labcal.sequences.paper import paper_plan, paper_readings
from labcal.sequences.plan import Plan
from labcal.sequences.rev import rev_plan, rev_readings
from labcal.solver.classic.closed_form import closed_form
from labcal.solver.classic.least_squares import least_squares
from labcal.solver.classic.rev import classic_rev
from labcal.solver.findings.lag import require_no_lag
from labcal.solver.posterior import Posterior
from labcal.solver.solve import solve
from labcal.solver.tables.common import MOST_STRUCTURED, Known
from labcal.solver.tables.ramp import are_sweeps
from labcal.solver.tables.structured import updated

__all__ = ["METHODS", "Calibrator", "calibrator_for", "gain_codes_for", "likely_plan"]

_ROUNDS_PER_BATCH, _ROUNDS_WITH_GAINS, _ROUNDS_FOR_A_TARGET = 2, 1, 5
"""Choosing readings needs only a rough fit, and a gain table's is slow. Stopping at a target needs a better one."""
_MOST_FOR_GAINS = 8
"""Times the readings that gain codes add by default. A fit's cost grows with their cube."""


class Calibrator(ABC):
    """A method applied to an array of some size. It serves one table, and keeps its last fit."""

    switches_off: ClassVar[bool] = True
    """Whether it needs a chip that can."""
    per_state: ClassVar[bool] = True
    """False if it gives one value for each element, and puts the codes on the ideal ramp."""
    guarded: ClassVar[bool] = True
    """Whether it takes guard readings, when those are on."""
    budgeted: ClassVar[bool] = False
    """Whether it takes a budget, a target and a prior."""
    takes_gains: ClassVar[bool] = True
    """Whether it can calibrate gain codes, for which it then takes a budget."""
    classic_solvers: ClassVar[Mapping[str, Callable[[Log], Complexes] | None]] = {}
    """What a `solver` other than ml gives in place of the fitted table."""

    def __init__(
        self,
        array: Shape,
        method: Method,
        prior: Prior | None = None,
        *,
        every_state: bool = False,
        neighbours: Ints | None = None,
        span_deg: float = WHOLE_TURN_DEG,
    ) -> None:
        """With `every_state`, a limit is to be judged on single states, so no model may stand in for their readings.

        `neighbours` has a row for each pair of elements that may couple. Without it the elements form a line.
        `span_deg` is what the codes nominally span. The fit leaves it only if the readings show another.
        """
        check_size(array.elements, array.codes)
        if array.phase_sense not in (1, -1):
            raise InputError(
                f"phase_sense is {array.phase_sense!r}. Use 1 if phase rises with the code, -1 if it falls."
            )
        self.require_consistent(method)
        if self.switches_off and not array.can_switch_off:
            raise InputError(
                f"The {method.plan} plan reads elements alone and in pairs, but this chip cannot switch an element "
                "off. Use the rev plan, or add a control with `on` and `off` to its profile."
            )
        self.elements, self.codes, self.phase_sense = int(array.elements), int(array.codes), array.phase_sense
        self.gain_codes = gain_codes_for(array, method)
        self.method, self.every_state, self._span_deg = method, every_state, span_deg
        self._known = Known(line_of(self.elements) if neighbours is None else neighbours, prior)
        self._last: tuple[tuple[Reading, ...], Posterior] | None = None
        self._require_possible()

    @classmethod
    def require_consistent(cls, method: Method) -> None:
        if method.gains and not (cls.takes_gains and method.solver == "ml"):
            raise InputError("Gain codes need solver ml, and the paper or the optimal plan. Choose those.")
        if not cls.budgeted and (method.target_phase_deg or (method.budget and not method.gains)):
            raise InputError(
                "A target is for the optimal plan only, and so is a budget unless gain codes are calibrated. "
                "Choose that plan, or leave them out."
            )
        if method.solver != "ml" and method.solver not in cls.classic_solvers:
            raise InputError(f"The paper's solvers need the paper's plan. Use solver ml with the {method.plan} plan.")

    @classmethod
    def require_a_use_for_a_prior(cls) -> None:
        """For a new run only. A stored run's prior belongs to its readings, whichever plan is named to solve them."""
        if not cls.budgeted:
            raise InputError("A prior needs the optimal plan. Choose that plan, or leave the prior out.")

    @classmethod
    def within_reach(cls, method: Method) -> Method:
        """Another plan's method, less what this one has no use for."""
        if not cls.budgeted:
            method = replace(method, budget=None, target_phase_deg=None)
        return method if method.solver in cls.classic_solvers else replace(method, solver="ml")

    def _require_possible(self) -> None:
        """Refuse a size or a method that this plan cannot serve."""
        return

    @property
    @abstractmethod
    def expected_readings(self) -> int: ...

    @property
    def size(self) -> Size:
        return Size(self.elements, self.codes, self.phase_sense, gain_codes=self.gain_codes)

    @property
    def _gain_readings(self) -> int:
        return gain_readings(self.elements, self.gain_codes) if self.method.gains else 0

    def _require_budget(self, least: int, most: int) -> None:
        """Those are for the phase codes alone."""
        if self.method.gains:
            least += least_gain_readings(self.elements, self.gain_codes)
            most += _MOST_FOR_GAINS * self._gain_readings
        if (budget := self.method.budget) and not least <= budget <= most:
            raise InputError(
                f"A budget of {budget} will not do for {self.elements} elements: the least is {least}, the most {most}."
            )

    def _quick_fits(self, log: Sequence[Reading], first: Callable[[], Posterior | None]) -> Callable[[], Posterior]:
        """For choosing readings. Each goes on from the one before, and the first of them from `first()`."""
        latest, rounds = None, _ROUNDS_WITH_GAINS if self.method.gains else _ROUNDS_PER_BATCH
        rounds = _ROUNDS_FOR_A_TARGET if self.method.target_phase_deg else rounds

        def fit() -> Posterior:
            nonlocal latest
            latest = latest or first()
            latest = updated(latest, self._log(log, latest.unit_w if latest else None), self._known, rounds)
            return latest

        return fit

    @property
    def readings_for_every_state(self) -> int:
        """The fewest with which the readings alone fix every state: three for each, as in the paper's plan."""
        return paper_readings(self.elements, self.codes)

    @abstractmethod
    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        """`log` is the sequencer's growing list of readings."""

    def _guards(self, readings: int) -> Guards | None:
        guards = Guards(self.elements, self.codes, readings, self.method.envelope, self._known.neighbours)
        return guards if self.method.guards else None

    def _log(self, readings: Sequence[Reading], unit_w: float | None = None) -> Log:
        require_no_lag(readings)
        return replace(Log.of(readings, self.size, unit_w), span_deg=self._span_deg)

    def _posterior(self, readings: Sequence[Reading]) -> Posterior:
        """Afresh, so that the table depends on the journal alone."""
        if self._last is None or self._last[0] != tuple(readings):
            every_state = self.every_state and count_own(readings) >= self.readings_for_every_state
            self._last = tuple(readings), solve(self._log(readings), self._known, every_state=every_state)
        return self._last[1]

    def solve(self, readings: Sequence[Reading], picks: Mapping[str, State] | None = None) -> Calibration:
        if self.method.gains and not any(reading.setting.gains for reading in readings):
            raise UndeterminedError(
                "No reading is below full gain, so gain codes cannot be solved. Finish the run first."
            )
        posterior, instead = self._posterior(readings), None
        if classic := self.classic_solvers.get(self.method.solver):
            log = self._log(_less_chosen_guards(readings), posterior.unit_w)
            instead = classic(replace(log, span_deg=posterior.span_deg))
        cal = posterior.calibration(tuple(readings), instead)
        return replace(cal, picks=dict(picks or {}), span_deg=self._span_deg)


def gain_codes_for(array: Shape, method: Method) -> int:
    """Those that this method calibrates. It is 1 if the array stays at full gain."""
    if not method.gains:
        return 1
    if array.gain_codes == 1:
        raise InputError(
            "This array has no gain control. Describe one in its profile, or give your own array gain_codes, as an "
            "int, and apply(setting, gains=None). Or leave gains out."
        )
    check_gain_size(array.elements, array.codes, array.gain_codes)
    return int(array.gain_codes)


def _less_chosen_guards(readings: Sequence[Reading]) -> list[Reading]:
    """The classic solvers are as printed, and so are not given the guards' many-on readings, or retakes of those."""
    own = {reading.setting for reading in readings if reading.step not in GUARD_STEPS} | {OFF}
    return [each for each in readings if each.step not in (MANY_ON_STEP, REPEAT_STEP) and each.setting in own]


class Paper(Calibrator):
    classic_solvers: ClassVar = {"closed-form": closed_form, "least-squares": least_squares}

    def _require_possible(self) -> None:
        self._require_budget(self._at_full_gain, self._at_full_gain)

    @property
    def _at_full_gain(self) -> int:
        guards = self._guards(own := paper_readings(self.elements, self.codes))
        return own + guards.healthy_count if guards else own

    @property
    def expected_readings(self) -> int:
        return self.method.budget or self._at_full_gain + self._gain_readings

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        def fit() -> Posterior:
            """Once there are many-on readings, any fit may be the last, and is kept for the table."""
            if any(reading.step == MANY_ON_STEP for reading in log):
                return self._posterior(log)
            return solve(self._log(log), self._known, first_look=True)

        plan = paper_plan(self.elements, self.codes, wary=self.method.guards)
        if guards := self._guards(paper_readings(self.elements, self.codes)):
            yield from guards.watching(plan, log)
            if not any(reading.step == SURVEY_STEP for reading in log):
                yield from guards.afterwards(log, fit)
        else:
            yield from plan
        if self.method.gains:
            yield from self._gain_plan(log)

    def _gain_plan(self, log: Sequence[Reading]) -> Plan[None]:
        """A rough bench's guards take nothing from these readings, so it may pass a budget by as many."""
        after = next((at for at, reading in enumerate(log) if reading.step == SURVEY_STEP), len(log))
        budget = after + self.expected_readings - min(after, self._at_full_gain)
        guards, neighbours = self._guards(budget), self._known.neighbours
        aim = Aim(budget, 0, None, self.method.envelope, neighbours, guards, self.gain_codes, after)
        fit = self._quick_fits(log, lambda: self._posterior(log[:after]))
        return optimal_plan(self.elements, self.codes, aim, log, fit)


class Rev(Calibrator):
    switches_off = per_state = guarded = takes_gains = False
    classic_solvers: ClassVar = {"closed-form": classic_rev, "least-squares": None}  # the fit is its least squares

    def _require_possible(self) -> None:
        if (self.method.max_on or self.elements) < self.elements:
            raise InputError(
                f"REV has all {self.elements} elements on, but max_on is {self.method.max_on}. Use another plan."
            )

    @property
    def expected_readings(self) -> int:
        return rev_readings(self.elements, self.codes)

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        return rev_plan(self.elements, self.codes)


class Optimal(Calibrator):
    budgeted = True

    def _require_possible(self) -> None:
        elements, codes = self.elements, self.codes
        if any(size > most for size, most in zip((elements, codes, elements * codes), MOST_STRUCTURED, strict=True)):
            raise InputError(
                "The optimal plan takes 256 elements, 256 codes and 256 x 64 states at most. Use the paper plan."
            )
        most = max(most_readings(elements, codes), paper_readings(elements, codes))
        self._require_budget(least_readings(elements, guards=self.method.guards), most)
        if (prior := self._known.prior) and prior.typical.shape != (elements, codes):
            raise InputError(f"A prior needs earlier runs of {elements} x {codes}. Leave the others out.")
        if prior and prior.by_gain is not None and prior.by_gain.shape != (self.gain_codes, codes):
            raise InputError(f"A prior needs earlier runs with {self.gain_codes} gain codes. Leave the others out.")

    @property
    def expected_readings(self) -> int:
        return self.method.budget or paper_readings(self.elements, self.codes) + self._gain_readings

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        method, budget, fit = self.method, self.expected_readings, self._quick_fits(log, lambda: None)
        guards, least = self._guards(budget), min(self.readings_for_every_state, budget) if self.every_state else 0
        aim = Aim(
            budget, least, method.target_phase_deg, method.envelope, self._known.neighbours, guards, self.gain_codes
        )
        plan = optimal_plan(self.elements, self.codes, aim, log, fit)
        return guards.watching(plan, log, budget) if guards else plan


METHODS: Mapping[PlanName, type[Calibrator]] = {"paper": Paper, "optimal": Optimal, "rev": Rev}


def calibrator_for(
    array: Shape,
    method: Method,
    prior: Prior | None = None,
    *,
    every_state: bool = False,
    neighbours: Ints | None = None,
    span_deg: float = WHOLE_TURN_DEG,
) -> Calibrator:
    return METHODS[method.plan](array, method, prior, every_state=every_state, neighbours=neighbours, span_deg=span_deg)


def likely_plan(readings: Sequence[Reading], array: Shape) -> PlanName:
    """For a user's own log: the plan whose classic solvers would suit it."""
    return "rev" if are_sweeps(Log.of(readings, array)) else "paper"
