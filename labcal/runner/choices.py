"""What `labcal solve` is told about the solving itself."""

from dataclasses import dataclass

from labcal.core.choices import PlanName, SolverName

__all__ = ["Choices"]


@dataclass(frozen=True)
class Choices:
    """Each that is given overrides the run's own."""

    plan: PlanName | None = None
    solver: SolverName | None = None
    codes: int | None = None
    phase_sense: int | None = None
    dut: str | None = None
