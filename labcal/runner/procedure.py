"""A method applied to an array of some size: its plan with guards, and its solver."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.instrument import Shape
from labcal.core.method import Method
from labcal.core.reading import Reading
from labcal.core.setting import State
from labcal.core.size import check_size
from labcal.sequences import guards
from labcal.sequences.optimal import Aim, least_readings, optimal_plan
from labcal.sequences.paper import paper_plan, paper_readings
from labcal.sequences.plan import Plan
from labcal.sequences.rev import rev_plan, rev_readings
from labcal.solver.estimate import Estimate
from labcal.solver.lag import require_no_lag
from labcal.solver.ml import maximum_likelihood
from labcal.solver.problem import Problem
from labcal.solver.rev import classic_rev, fitted_rev
from labcal.solver.solve import PAPER_SOLVERS, calibration_of
from labcal.solver.structure import Prior
from labcal.solver.structured import Structured

__all__ = ["Procedure"]


def _check_optimal(elements: int, codes: int, method: Method) -> None:
    if elements > 256 or codes > 256 or elements * codes > 256 * 64:
        raise InputError(
            "The optimal plan takes 256 elements, 256 codes and 256 x 64 states at most. Use the paper plan."
        )
    least = least_readings(elements, guards=method.guards)
    most = max(min(12 * elements * codes + 1000, 1500 * max(elements, 4)), paper_readings(elements, codes))
    if method.budget and not least <= method.budget <= most:
        raise InputError(
            f"A budget of {method.budget} will not do for {elements} elements: the least is {least}, the most {most}."
        )


class Procedure:
    """Serves one run: it keeps the last fit, which the retakes and the result share."""

    def __init__(self, elements: int, codes: int, phase_sense: int, method: Method, prior: Prior | None = None) -> None:
        check_size(elements, codes)
        if phase_sense not in (1, -1):
            raise InputError(f"phase_sense is {phase_sense!r}. Use 1 if phase rises with the code, -1 if it falls.")
        self.elements, self.codes, self.phase_sense, self.method = int(elements), int(codes), phase_sense, method
        self._last: Estimate | None = None
        self.prior = prior
        if prior and (method.plan != "optimal" or prior.typical.shape != (elements, codes)):
            raise InputError(f"A prior needs the optimal plan, and earlier runs of {elements} x {codes}. Check both.")
        if method.plan == "rev" and (method.max_on or elements) < elements:
            raise InputError(f"REV has all {elements} elements on, but max_on is {method.max_on}. Use another plan.")
        if method.plan == "optimal":
            _check_optimal(self.elements, self.codes, method)
            self._model = Structured(prior or Prior.vague(self.elements, self.codes))

    @classmethod
    def of(cls, array: Shape, method: Method, prior: Prior | None = None) -> "Procedure":
        """For an array, or the description of one."""
        if method.plan != "rev" and not array.can_switch_off:
            raise InputError(
                f"The {method.plan} plan reads elements alone and in pairs, but this chip cannot switch an element "
                "off. Use the rev plan, or add a control with `on` and `off` to its profile."
            )
        return cls(array.elements, array.codes, array.phase_sense, method, prior)

    @property
    def expected_readings(self) -> int:
        if self.method.plan == "rev":
            return rev_readings(self.elements, self.codes)
        own = paper_readings(self.elements, self.codes)
        if self.method.plan == "optimal":
            return self.method.budget or own
        return own + (guards.watch_count(own) if self.method.guards else 0)

    def plan(self, log: Sequence[Reading]) -> Plan[None]:
        """`log` is the sequencer's growing list of readings."""
        if self.method.plan == "rev":
            yield from rev_plan(self.elements, self.codes)
            return
        if (method := self.method).plan == "optimal":
            aim = Aim(self.expected_readings, method.target_phase_deg, method.envelope, method.guards)
            yield from optimal_plan(
                self.elements, self.codes, aim, log, lambda: self._structured(log, 6 if method.target_phase_deg else 3)
            )
            return
        own = paper_readings(self.elements, self.codes)
        plan = paper_plan(self.elements, self.codes, wary=self.method.guards)
        if not self.method.guards:
            yield from plan
            return
        yield from guards.watched(plan, own)
        yield from guards.retakes(
            log, lambda: self._estimate(log), guards.allowance(own) - guards.watch_count(own), own
        )

    def _structured(self, readings: Sequence[Reading], steps: int) -> Structured:
        require_no_lag(readings)
        self._model.fit(Problem.of(readings, self.elements, self.codes, self.phase_sense), steps)
        return self._model

    def _estimate(self, readings: Sequence[Reading]) -> Estimate:
        if self.method.plan == "optimal":
            return self._structured(readings, 30 if len(readings) < 1000 else 14).estimate()
        if self._last is None or len(self._last.used) != len(readings):
            require_no_lag(readings)
            problem = Problem.of(readings, self.elements, self.codes, self.phase_sense)
            self._last = fitted_rev(problem) if self.method.plan == "rev" else maximum_likelihood(problem)
        return self._last

    def solve(self, readings: Sequence[Reading], picks: Mapping[str, State] | None = None) -> Calibration:
        estimate = self._estimate(readings)
        solvers = {"closed-form": classic_rev} if estimate.per_element else PAPER_SOLVERS
        instead = solvers[self.method.solver](estimate.problem) if self.method.solver in solvers else None
        return replace(calibration_of(estimate, readings, instead), picks=dict(picks or {}))
