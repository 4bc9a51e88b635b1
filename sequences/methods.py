"""The table of methods: for each plan's name, what it needs, what it reads and how that is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from labcal.core.calibration import Calibration
from labcal.core.choices import PlanName
from labcal.core.errors import InputError
from labcal.core.instrument import Shape
from labcal.core.method import Method
from labcal.core.numeric import Complexes
from labcal.core.prior import Prior
from labcal.core.reading import Reading
from labcal.core.setting import State
from labcal.core.size import check_size
from labcal.sequences import guards
from labcal.sequences.optimal import CHOSEN_STEP, Aim, count_own, least_readings, optimal_plan
from labcal.sequences.paper import paper_plan, paper_readings
from labcal.sequences.plan import Plan
from labcal.sequences.rev import rev_plan, rev_readings
from labcal.solver.estimate import Estimate
from labcal.solver.lag import require_no_lag
from labcal.solver.ml import maximum_likelihood
from labcal.solver.problem import Problem
from labcal.solver.rev import classic_rev, fitted_rev, is_rev
from labcal.solver.solve import PAPER_SOLVERS, calibration_of
from labcal.solver.structure import vague_prior
from labcal.solver.structured import Structured

__all__ = ["METHODS", "Calibrator", "calibrator_for", "likely_plan"]


class Calibrator(ABC):
    """A method applied to an array of some size. It serves one table, and keeps its last fit."""

    switches_off: ClassVar[bool] = True
    """Whether it needs a chip that can."""
    per_state: ClassVar[bool] = True
    """False if it gives one value for each element, and puts the codes on the ideal ramp."""
    budgeted: ClassVar[bool] = False
    """Whether it takes a budget, a target and a prior."""
    classic_solvers: ClassVar[Mapping[str, Callable[[Problem], Complexes] | None]] = {}
    """What a `solver` other than ml gives in place of the fitted table."""

    def __init__(self, array: Shape, method: Method, prior: Prior | None = None, *, every_state: bool = False) -> None:
        """With `every_state`, a limit is to be judged on single states, so no model may stand in for their readings."""
        check_size(array.elements, array.codes)
        if array.phase_sense not in (1, -1):
            raise InputError(
                f"phase_sense is {array.phase_sense!r}. Use 1 if phase rises with the code, -1 if it falls."
            )
        self.require_consistent(method, has_prior=prior is not None)
        if self.switches_off and not array.can_switch_off:
            raise InputError(
                f"The {method.plan} plan reads elements alone and in pairs, but this chip cannot switch an element "
                "off. Use the rev plan, or add a control with `on` and `off` to its profile."
            )
        self.elements, self.codes, self.phase_sense = int(array.elements), int(array.codes), array.phase_sense
        self.method, self.prior, self.every_state = method, prior, every_state
        self._last: tuple[tuple[Reading, ...], Estimate] | None = None
        self._require_possible()

    @classmethod
    def require_consistent(cls, method: Method, *, has_prior: bool) -> None:
        if not cls.budgeted and (method.budget or method.target_phase_deg):
            raise InputError("A budget or a target is for the optimal plan only. Choose that plan, or leave them out.")
        if not cls.budgeted and has_prior:
            raise InputError("A prior needs the optimal plan. Choose that plan, or leave the prior out.")
        if method.solver != "ml" and method.solver not in cls.classic_solvers:
            raise InputError(f"The paper's solvers need the paper's plan. Use solver ml with the {method.plan} plan.")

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
    def readings_for_every_state(self) -> int:
        """The fewest with which the readings alone fix every state: three for each, as in the paper's plan."""
        return paper_readings(self.elements, self.codes)

    def fixes_every_state(self, readings: Sequence[Reading]) -> bool:
        """Whether the table from these readings owes nothing to a model of the shifters."""
        return self.per_state

    @abstractmethod
    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        """`log` is the sequencer's growing list of readings."""

    @abstractmethod
    def _fit(self, readings: Sequence[Reading]) -> Estimate: ...

    def _problem(self, readings: Sequence[Reading]) -> Problem:
        require_no_lag(readings)
        return Problem.of(readings, self.elements, self.codes, self.phase_sense)

    def _estimate(self, readings: Sequence[Reading]) -> Estimate:
        if self._last is None or self._last[0] != tuple(readings):
            self._last = tuple(readings), self._fit(readings)
        return self._last[1]

    def solve(self, readings: Sequence[Reading], picks: Mapping[str, State] | None = None) -> Calibration:
        estimate, classic = self._estimate(readings), self.classic_solvers.get(self.method.solver)
        calibration = calibration_of(estimate, readings, classic(estimate.problem) if classic else None)
        return replace(calibration, picks=dict(picks or {}))


class Paper(Calibrator):
    classic_solvers = PAPER_SOLVERS

    @property
    def expected_readings(self) -> int:
        own = paper_readings(self.elements, self.codes)
        return own + guards.watch_count(own) if self.method.guards else own

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        own = paper_readings(self.elements, self.codes)
        plan = paper_plan(self.elements, self.codes, wary=self.method.guards)
        if not self.method.guards:
            yield from plan
            return
        yield from guards.watched(plan, own)
        spare = guards.allowance(own) - guards.watch_count(own)
        yield from guards.retakes(log, lambda: self._estimate(log), spare, own)

    def _fit(self, readings: Sequence[Reading]) -> Estimate:
        return maximum_likelihood(self._problem(readings))


class Rev(Calibrator):
    switches_off = per_state = False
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

    def _fit(self, readings: Sequence[Reading]) -> Estimate:
        return fitted_rev(self._problem(readings))


class Optimal(Calibrator):
    budgeted = True

    _MOST_ELEMENTS, _MOST_CODES, _MOST_STATES = 256, 256, 256 * 64
    _STEPS_PER_BATCH, _STEPS_FOR_A_TARGET = 3, 6
    """Choosing readings needs only a rough fit; stopping at a target needs a better one."""
    _STEPS, _STEPS_WHEN_LONG, _LONG = 30, 14, 1000
    """At most, for the table. A run of that many readings shows its variances well, and settles sooner."""

    def _require_possible(self) -> None:
        elements, codes, budget = self.elements, self.codes, self.method.budget
        if elements > self._MOST_ELEMENTS or codes > self._MOST_CODES or elements * codes > self._MOST_STATES:
            raise InputError(
                "The optimal plan takes 256 elements, 256 codes and 256 x 64 states at most. Use the paper plan."
            )
        least = least_readings(elements, guards=self.method.guards)
        most = max(min(12 * elements * codes + 1000, 1500 * max(elements, 4)), paper_readings(elements, codes))
        if budget and not least <= budget <= most:
            raise InputError(
                f"A budget of {budget} will not do for {elements} elements: the least is {least}, the most {most}."
            )
        if self.prior and self.prior.typical.shape != (elements, codes):
            raise InputError(f"A prior needs earlier runs of {elements} x {codes}. Leave the others out.")

    @property
    def expected_readings(self) -> int:
        return self.method.budget or paper_readings(self.elements, self.codes)

    def fixes_every_state(self, readings: Sequence[Reading]) -> bool:
        return self.every_state and count_own(readings) >= self.readings_for_every_state

    def _model(self) -> Structured:
        return Structured(self.prior or vague_prior(self.elements, self.codes), every_state=self.every_state)

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        method, model = self.method, self._model()

        def fitted() -> Structured:
            model.fit(
                self._problem(log), self._STEPS_FOR_A_TARGET if method.target_phase_deg else self._STEPS_PER_BATCH
            )
            return model

        least = min(self.readings_for_every_state, self.expected_readings) if self.every_state else 0
        aim = Aim(self.expected_readings, least, method.target_phase_deg, method.envelope, method.guards)
        return optimal_plan(self.elements, self.codes, aim, log, fitted)

    def _fit(self, readings: Sequence[Reading]) -> Estimate:
        """Afresh, so that the table depends on the journal alone.

        The fit grows as the run did, from the singles and pairs on, which keeps a faulty element from trapping it.
        """
        model, count = self._model(), len(readings)
        so_far = next((row for row, reading in enumerate(readings) if reading.step == CHOSEN_STEP), 0) or count
        while so_far < count:
            model.fit(self._problem(readings[:so_far]), self._STEPS_PER_BATCH)
            so_far *= 2
        steps = self._STEPS if count < self._LONG else self._STEPS_WHEN_LONG
        model.fit(self._problem(readings), steps)
        if self.fixes_every_state(readings):
            model.set_free(steps)
        return model.estimate()


METHODS: Mapping[PlanName, type[Calibrator]] = {"paper": Paper, "optimal": Optimal, "rev": Rev}


def calibrator_for(
    array: Shape, method: Method, prior: Prior | None = None, *, every_state: bool = False
) -> Calibrator:
    return METHODS[method.plan](array, method, prior, every_state=every_state)


def likely_plan(readings: Sequence[Reading], array: Shape) -> PlanName:
    """For a user's own log."""
    return "rev" if is_rev(Problem.of(readings, array.elements, array.codes, 1)) else "paper"
