"""Before a run is resumed: are these the same instruments, the same unit and about the same level?"""

from collections.abc import Mapping

import numpy as np

from labcal.core.errors import BenchError
from labcal.core.reading import Reading
from labcal.runner.headroom import MOST_LEVEL_DB
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import Request

__all__ = ["require_same_instruments", "require_same_unit"]

STEP = "guard: resume check"
_SETTINGS = 8
_CURE = "Restore the bench as it was, or start a new run."


def require_same_instruments(then: Mapping[str, Mapping[str, str]], now: Mapping[str, Mapping[str, str]]) -> None:
    for role in sorted({*then, *now}) if then else ():
        if then.get(role) != now.get(role):
            raise BenchError(f"cannot resume: the {role} was {then.get(role)}, and is now {now.get(role)}. {_CURE}")


def require_same_unit(sequencer: Sequencer) -> None:
    """Read some saved settings twice more. They are kept only if they agree, and then pin the step in level."""
    chosen = _choose(sequencer.readings)
    if not chosen:
        return
    again = [sequencer.measure(Request(reading.setting, STEP)) for reading in chosen * 2]
    then = np.sqrt(np.maximum([reading.power_w for reading in chosen], 0))
    first, second = np.sqrt(np.maximum([reading.power_w for reading in again], 0)).reshape(2, -1)
    now, noise = (first + second) / 2, 1.05 * float(np.median(abs(first - second)))
    strong = then >= max(np.median(then), 5 * noise, 1e-30)
    if strong.any():
        scale = float(np.median(now[strong] / then[strong]))
        moved_db = 20 * np.log10(max(scale, 1e-10))
        if abs(moved_db) > MOST_LEVEL_DB and abs(scale - 1) * then.max() > 8 * noise:
            raise BenchError(f"cannot resume: the level has moved by {moved_db:+.1f} dB. {_CURE}")
        if np.sum(abs(now - scale * then) > 7 * noise + 0.025 * scale * np.median(then[strong])) > max(
            1, len(then) // 4
        ):
            raise BenchError(f"cannot resume: saved settings now read differently; is this another unit? {_CURE}")
    for reading in again:
        sequencer.keep(reading)


def _choose(saved: list[Reading]) -> list[Reading]:
    """Spread through the run, and mostly with several elements on, since phases tell units apart best."""
    latest = {r.setting: r for r in saved if r.setting}.values()
    several = [reading for reading in latest if len(reading.setting) > 1]
    pool = several if len(several) >= _SETTINGS else list(latest)
    picks = np.random.default_rng(0).permutation(len(pool))[:_SETTINGS]
    return [pool[index] for index in picks]
