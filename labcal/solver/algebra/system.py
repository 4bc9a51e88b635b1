"""One step of the fit, as a linear least-squares problem with unit noise.

    r ≈ Σ Re(conj(s)·Δx) + T·Δu

    r   the weighted residuals
    s   the slope of a reading against each of its states x
    T   the readings' slopes against the terms' values u, which are scaled to a prior variance of 1

With J for all these slopes and C for the posterior covariance, the matrix W = I - J·C·Jᵀ gives what the fit would
leave of any vector of readings. Leverage, the evidence for a term and the tests of fit all come from W.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from labcal.core.numeric import Complexes, Floats, Ints
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.model.tables import PlainTable

__all__ = ["Linearised", "System", "Table", "beside", "dense"]

Table = PlainTable | StructuredTable


class Linearised(NamedTuple):
    residual: Floats
    by_states: Complexes
    """s, for each entry of the log."""
    by_terms: Any
    """T, dense or sparse."""
    values: Floats
    """u, where the step starts."""
    of_table: int = 0
    """So many of the first values are the gain table's. The algebra treats them as terms, but they are no bench's."""

    def left_after(self, log: Log, change: Complexes, values: Floats) -> Floats:
        """The residuals after this change of the states, with u at these values."""
        of_states = log.summed(self.by_states.conj() * change[log.on.indices]).real
        return np.asarray(self.residual - of_states - self.by_terms @ (values - self.values))


class System(Protocol):
    table: Any
    """After the step."""
    values: Floats
    """u after the step."""
    cost: float
    """After the step, the priors' share included, if the model were linear."""
    residual: Floats
    """Likewise. It is W·target."""
    target: Floats
    """The residuals that there would be with every value that has a prior at that prior's mean."""

    @property
    def leverage(self) -> Floats:
        """The diagonal of I - W: the variance of each fitted reading, in units of its noise."""

    @property
    def term_covariance(self) -> Floats: ...

    @property
    def value_variances(self) -> Floats:
        """Its diagonal, which costs less."""

    @property
    def volume(self) -> float:
        """ln det W⁻¹, as far as the priors decide it. With the cost, it gives minus twice the log of the evidence."""

    @property
    def free_values(self) -> int:
        """How many real unknowns have no prior to speak of."""

    def for_evidence(self, slopes: Any, *, with_terms: bool = True) -> Floats:
        """`unexplained`, for these slopes of terms with `target` as one more column."""

    def unexplained(self, columns: Any, *, with_terms: bool = True) -> Floats:
        """columnsᵀ·W·columns. Without the bench's terms, W is that of the table alone."""

    def covariance(self) -> tuple[Floats, Complexes]:
        """E|δ|² and E δ² of each state's error δ."""

    def covariance_with(self, members: Ints, on_states: Complexes, on_terms: Floats) -> tuple[Complexes, Floats]:
        """For each of many sums Σ Re(conj(on_states)·x) + on_terms·u: its covariance with those x, and with u.

        `on_states` is sums x the states of these elements.
        """


def dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def beside(left: Any, right: Any) -> Any:
    """Sparse if either is."""
    if not right.shape[1]:
        return left
    if sparse.issparse(left) or sparse.issparse(right):
        return sparse.hstack([sparse.csr_array(left), sparse.csr_array(right)], format="csr")
    return np.hstack([left, right])
