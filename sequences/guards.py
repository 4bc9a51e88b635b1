"""Guards: readings beside a plan's own, which show what the bench is doing. Every plan that has guards has these.

    all off      shows leakage, and a receiver that lags
    reference    one single, read again through the run; shows drift and the noise
    many on      chosen for what they would show of any term; singles and pairs cannot show most
    repeat       a many-on setting again; shows the noise there, against which the fit is tested
    retake       a reading that is in doubt

They go by the log alone, so a resumed run carries on from whatever was saved.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from labcal.core.envelope import Envelope
from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Ints
from labcal.core.reading import (
    CHOSEN_STEP,
    GUARD_STEPS,
    MANY_ON_STEP,
    OFF_STEP,
    REFERENCE_STEP,
    REPEAT_STEP,
    RESUME_STEP,
    RETAKE_STEP,
    Reading,
)
from labcal.core.setting import OFF, Setting
from labcal.model.terms import MOST_ELEMENTS_ON_THEIR_OWN
from labcal.sequences.choice import Chooser, few_codes, most_on
from labcal.sequences.plan import Plan, Request
from labcal.solver.posterior import Posterior

__all__ = ["Guards"]

_HEALTHY_PERCENT, _ROUGH_PERCENT, _LEAST_ALLOWED = 15, 60, 16
"""What guards may add to a plan's readings."""
_FIRST_OFFS = (1, 4)
"""After this many of the plan's readings. They come early, so that a lagging receiver is named before any fit."""
_READINGS_FOR_AN_OFF, _MOST_OFFS = 300, 16
"""Beyond the first two. Leakage does not change, so few are needed."""
_LEAST_REFERENCES, _READINGS_FOR_A_REFERENCE, _MOST_REFERENCES = 2, 60, 200
"""About two in a hundred, which follows a drift and leaves most of the allowance for many-on readings."""
_DENSER_AT_FIRST = 4
"""References lie this many times as close at the start as at the end, since a warm-up is steepest then."""
_STRONGER = 8
"""A single that reads this many times the reference shows that one to be dead or weak, and takes its place."""
_FOR_EACH_ELEMENT, _FOR_EACH_IF_ROUGH = 4, 24
"""Many-on readings and their repeats, at most. Each element has about three values to be seen, and ten to be fixed."""
_FOR_A_REPEAT = 6
"""One in this many of those is a repeat."""
_SPARE, _SPARE_SHARE_IF_ROUGH = 3, 0.1
"""Of the allowance, kept for retakes."""
_REPEATS_OF_A_PLAN, _REPEATS_IF_SUSPECT = 0.02, 0.05
"""Of the readings of a plan that chooses many-on settings itself. More only help to prove a misfit."""
_LEAST_CODES = 4
"""A quarter turn apart, they show a term's effect on both gain and phase."""
_MOST_IN_A_WINDOW = 64
"""Elements. The chooser's cost grows with a window's states."""
_BATCHES = 8
"""At most. Each costs a fit."""


@dataclass(frozen=True, eq=False)
class Guards:
    elements: int
    codes: int
    readings: int
    """The plan's own."""
    envelope: Envelope
    neighbours: Ints

    def allowance(self, *, rough: bool) -> int:
        return max(_LEAST_ALLOWED, self.readings * (_ROUGH_PERCENT if rough else _HEALTHY_PERCENT) // 100)

    @property
    def healthy_count(self) -> int:
        """What they add to a plan of singles and pairs, if nothing is in doubt."""
        return len(self._schedule()) + self._many_on_and_repeats(rough=False)

    def _schedule(self) -> list[tuple[int, str]]:
        """After how many of the plan's readings each all-off and each reference is due."""
        count = self.readings
        offs = min(count // _READINGS_FOR_AN_OFF, _MOST_OFFS)
        references = min(_LEAST_REFERENCES + count // _READINGS_FOR_A_REFERENCE, _MOST_REFERENCES)
        shares = (_DENSER_AT_FIRST ** np.linspace(0, 1, references + 1)[1:] - 1) / (_DENSER_AT_FIRST - 1)
        due = [(at, OFF_STEP) for at in (*_FIRST_OFFS, *(count * (n + 1) // (offs + 1) for n in range(offs)))]
        return sorted(due + [(max(round(count * share), 1), REFERENCE_STEP) for share in shares.tolist()])

    def watching(self, plan: Plan[None], log: Sequence[Reading], budget: float = np.inf) -> Plan[None]:
        """The plan, with all-off readings and references spread through it. None is taken past the `budget`."""
        due, taken, counted = self._schedule(), Counter[str](), 0
        reference, reference_w = OFF, 0.0
        item = next(plan, None)
        while item is not None:
            power_w = yield item
            for reading in log[counted:]:
                taken[reading.step if reading.step in (OFF_STEP, REFERENCE_STEP, RESUME_STEP) else "other"] += 1
                if len(reading.setting) == 1 and (reference == OFF or reading.power_w > _STRONGER * reference_w):
                    reference, reference_w = reading.setting, reading.power_w
            counted = len(log)
            while due and due[0][0] <= taken["other"] and len(log) < budget:
                step = due.pop(0)[1]
                if not taken[step]:  # or else it was read before a resume
                    yield Request(OFF if step == OFF_STEP else reference, step, replay=False)
                taken[step] -= 1
            try:
                item = plan.send(power_w)
            except StopIteration:
                return

    def afterwards(self, log: Sequence[Reading], fit: Callable[[], Posterior]) -> Plan[None]:
        """For a plan of singles and pairs, once it has ended: batch after batch, until the fit asks for no more."""
        for _ in range(_BATCHES):
            try:
                posterior = fit()
            except UndeterminedError:
                return
            taken = Counter(reading.step for reading in log)
            # What singles and pairs alone suggest is not believed until the first many-on readings have borne it out.
            wanted = self._many_on_and_repeats(rough=posterior.is_rough and bool(taken[MANY_ON_STEP]))
            many_on = min(wanted - wanted // _FOR_A_REPEAT - taken[MANY_ON_STEP], self._half_if_rough(wanted))
            retakes = self._retakes(log, posterior, wanted - taken[MANY_ON_STEP] - taken[REPEAT_STEP])
            room = self._room(log, posterior) - len(retakes)
            chosen = self._many_on(posterior, min(many_on, room), len(log))
            repeats = (taken[MANY_ON_STEP] + len(chosen)) // (_FOR_A_REPEAT - 1) - taken[REPEAT_STEP]
            again = chosen[: max(min(repeats, room - len(chosen)), 0)]
            if not (batch := [*retakes, *_requests(chosen, MANY_ON_STEP), *_requests(again, REPEAT_STEP)]):
                return
            yield from (request for request in batch)  # a list cannot be sent the watts

    def before_batch(self, log: Sequence[Reading], posterior: Posterior) -> list[Request]:
        """For a plan that chooses many-on settings itself, and so needs only retakes and repeats."""
        chosen = [reading.setting for reading in log if reading.step == CHOSEN_STEP]
        share = _REPEATS_IF_SUSPECT if posterior.is_suspect else _REPEATS_OF_A_PLAN
        repeats = int(share * len(log)) - sum(reading.step == REPEAT_STEP for reading in log)
        retakes = self._retakes(log, posterior, 0)
        repeats = min(repeats, self._room(log, posterior) - len(retakes))
        return [*retakes, *_requests(chosen[len(chosen) - repeats :] if repeats > 0 else [], REPEAT_STEP)]

    def _many_on_and_repeats(self, *, rough: bool) -> int:
        allowed, elements = self.allowance(rough=rough), min(self.elements, MOST_ELEMENTS_ON_THEIR_OWN)
        spare = max(_SPARE, int(_SPARE_SHARE_IF_ROUGH * allowed) * rough)
        return min(
            allowed - len(self._schedule()) - spare, elements * (_FOR_EACH_IF_ROUGH if rough else _FOR_EACH_ELEMENT)
        )

    def _half_if_rough(self, wanted: int) -> int:
        """A rough bench's readings come in two batches, so that the second is chosen with its terms better known."""
        return max(wanted // 2, self._many_on_and_repeats(rough=False))

    def _room(self, log: Sequence[Reading], posterior: Posterior) -> int:
        """A reading that has proved bad makes a bench rough, as far as retakes go."""
        allowed = self.allowance(rough=posterior.is_rough or posterior.has_a_proven_glitch)
        return allowed - sum(reading.step in GUARD_STEPS for reading in log) - self._still_due(log)

    def _still_due(self, log: Sequence[Reading]) -> int:
        return max(len(self._schedule()) - sum(reading.step in (OFF_STEP, REFERENCE_STEP) for reading in log), 0)

    def _retakes(self, log: Sequence[Reading], posterior: Posterior, reserved: int) -> list[Request]:
        settings = list(dict.fromkeys(log[row].setting for row in posterior.in_doubt().tolist()))
        return list(_requests(settings[: max(self._room(log, posterior) - max(reserved, 0), 0)], RETAKE_STEP))

    def _many_on(self, posterior: Posterior, count: int, seed: int) -> list[Setting]:
        if count <= 0:
            return []
        codes, rng = few_codes(self.elements, self.codes, _LEAST_CODES), np.random.default_rng(seed)
        chooser = Chooser(posterior.wary(self.neighbours), self.envelope, codes, rng, for_guards=True)
        return chooser.choose(list(self._windows(posterior.anchor)), count)

    def _windows(self, anchor: int) -> Iterator[Ints]:
        """The anchor and a patch of the array. Patches overlap, so that each pair of neighbours lies within one.

        Of an array that is too large for terms of each element, the first part stands for the whole.
        """
        count = min(self.elements, MOST_ELEMENTS_ON_THEIR_OWN)
        size = int(np.clip(most_on(self.envelope), most_on(Envelope()), _MOST_IN_A_WINDOW))
        pairs = self.neighbours[(self.neighbours < count).all(axis=1)]
        graph = sparse.csr_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
        pairs = np.vstack([pairs, np.repeat(np.arange(count)[:, None], 2, axis=1)])
        while len(pairs):
            nearest = np.argsort(dijkstra(graph, directed=False, indices=pairs[0], min_only=True), kind="stable")
            window = np.append(anchor, nearest[nearest != anchor][: size - 1])
            pairs = pairs[~np.isin(pairs, window).all(axis=1)]
            yield window


def _requests(settings: Sequence[Setting], step: str) -> Iterator[Request]:
    """Each has been read before or was chosen under the ceiling, so its worst case need not be checked."""
    return (Request(setting, step, replay=False, predicted=True) for setting in settings)
