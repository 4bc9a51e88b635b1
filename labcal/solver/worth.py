"""What readings that have not been taken would be worth.

A reading with the slopes j, in units of its noise, lowers the posterior covariance C by C·j·jᵀ·C / (1 + jᵀ·C·j).
Its worth is what that takes off the table's summed variance. C includes the terms, so readings go to a term only as
far as that helps the table. For each setting of a pool:

    doubt = jᵀ·C·j          gain = |the table's part of C·j, weighted|²          worth = gain / (1 + doubt)

C does not depend on what the meter shows, so it can be brought up to date after each choice, before anything is read.
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints
from labcal.model.gain_shapes import is_working
from labcal.solver.algebra.system import dense
from labcal.solver.gain_errors import log_slopes
from labcal.solver.point import Fit

__all__ = ["Worth"]

_GAIN_WEIGHT = 0.6
"""Of a neper against a radian. A beam feels both alike, but gain is the easier to find and needs less help."""
_LEAST_SAMPLE = 512
"""Entries of a gain table. Even of 256 gain codes, most then count in every batch."""


def _table_errors(found: Fit, members: Ints, live: Bools, spread: Complexes, of_values: Floats) -> np.ndarray:
    """Each row of the spreads as weighted errors of gain and phase. The level that all states share is no error."""
    table = found.point.table.states.reshape(found.point.log.elements, -1)[members]
    size = np.sqrt(np.mean(np.abs(table) ** 2, axis=1))
    size = np.where(live[members], size, size.max()) + TINY
    relative = spread * (np.exp(-1j * np.angle(table)) / size[:, None]).ravel()
    relative -= np.average(relative.real, axis=1, weights=np.repeat(size**2, table.shape[1]))[:, None]
    if found.point.gains:
        relative = _over_gain_codes(found, members, live, relative, of_values[:, : found.point.gain_values])
    return np.hstack([np.sqrt(_GAIN_WEIGHT) * relative.real, relative.imag])


def _over_gain_codes(found: Fit, members: Ints, live: Bools, at_full_gain: Complexes, of_gains: Floats) -> Complexes:
    """The errors of a sample of the table's entries, since all of them would be too many.

    Each state is taken at least once, at a random gain code of the working range.
    """
    point, rng = found.point, np.random.default_rng(len(found.room))
    assert point.gains is not None
    states = np.resize(np.arange(at_full_gain.shape[1]), max(at_full_gain.shape[1], _LEAST_SAMPLE))
    working = rng.permutation(np.flatnonzero(is_working(np.exp(point.gains.curve.real))))
    member, code = np.divmod(states, point.log.codes)
    gain, phase = log_slopes(point, members[member], rng.permutation(np.resize(working, len(states))), code)
    return np.asarray(at_full_gain[:, states] + live[members[member]] * (of_gains @ gain.T + 1j * (of_gains @ phase.T)))


class Worth:
    def __init__(self, found: Fit, live: Bools, members: Ints, pool: Ints) -> None:
        """`pool` has a row of flat codes for each setting, and a column for each of the `members`."""
        point, noise = found.point, found.point.noise.plain()
        log = point.log.to_come(members, pool)
        log = replace(log, power=point.predict(log).power)  # for the meter to remember
        prediction = point.predict(log)
        mean = noise.mean(prediction.power.clip(0))
        weight = 1 / np.sqrt(noise.variance(mean))

        on_states, on_terms = (
            np.zeros((len(pool), len(members), log.codes), complex),
            dense(prediction.by_values(weight)),
        )
        row, slot = np.nonzero(pool >= 0)
        on_states[row, slot, pool[row, slot] % log.codes] = prediction.by_states(weight)
        flat = on_states.reshape(len(pool), -1)
        with_states, with_terms = found.system.covariance_with(members, flat, on_terms)
        self._slopes = np.hstack([flat.view(float), on_terms])
        self._spread = np.hstack([np.ascontiguousarray(with_states).view(float), with_terms])
        self._errors = _table_errors(found, members, live, with_states, with_terms)
        self._doubt = np.einsum("ij,ij->i", self._slopes, self._spread)
        # Near a null, the field's uncertain direction bends the reading away from its slope, which acts as noise.
        self._noise = 1 + self._doubt**2 / (2 * (weight * mean) ** 2)

    def best(self, count: int) -> list[int]:
        """Rows of the pool, each the best given those before it.

        A choice b takes share·C·j_b from every setting's C·j. The shares are kept, and applied only where needed.
        """
        doubt, gain, chosen = self._doubt.copy(), np.sum(self._errors**2, axis=1), []
        shares, covariances = np.zeros((2, count, len(doubt)))
        taken = np.zeros((count, self._errors.shape[1]))
        for turn in range(count):
            chosen.append(best := int(np.argmax(gain / (self._noise + doubt.clip(0)))))
            covariances[turn] = self._spread[best] @ self._slopes.T - shares[:turn, best] @ covariances[:turn]
            taken[turn] = self._errors[best] - shares[:turn, best] @ taken[:turn]
            overlap = self._errors @ taken[turn] - (taken[:turn] @ taken[turn]) @ shares[:turn]
            shares[turn] = covariances[turn] / (self._noise[best] + max(doubt[best], 0))
            gain -= shares[turn] * (2 * overlap - shares[turn] * overlap[best])
            doubt -= shares[turn] * covariances[turn]
        return chosen
