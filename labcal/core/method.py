"""How to calibrate: the choices that the API, the command line and sequence files share."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labcal.core.schema import Section

__all__ = ["Method"]


class Method(Section):
    plan: Literal["paper", "optimal", "rev"] = "paper"
    solver: Literal["ml", "least-squares", "closed-form"] = "ml"
    guards: bool = True
    budget: int | None = Field(None, ge=1)
    target_phase_deg: float | None = Field(None, gt=0)
    max_on: int | None = Field(None, ge=2)
    ceiling_dbm: float | None = Field(None, le=300)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.plan != "optimal" and (self.budget or self.target_phase_deg):
            raise ValueError("a budget or a target is for the optimal plan only; choose that plan, or leave them out")
        if self.plan == "optimal" and self.solver != "ml":
            raise ValueError("the paper's solvers need the paper's plan; use solver ml with the optimal plan")
        return self
