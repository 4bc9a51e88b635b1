"""prior.json: what earlier units say of the design, kept so that a run can go on when their folders are gone."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from labcal.core.errors import InputError
from labcal.core.prior import Prior
from labcal.records.writing import read_json, write_json

__all__ = ["StoredPrior", "read_prior", "write_prior"]


class StoredPrior(NamedTuple):
    prior: Prior
    simulated: bool
    """Whether any of those units was."""


def write_prior(path: Path, stored: StoredPrior) -> None:
    prior = stored.prior
    tables = {"typical": prior.typical.view(float).tolist(), "own": prior.own.tolist(), "shared": prior.shared.tolist()}
    if prior.by_gain is not None:
        tables["by_gain"] = prior.by_gain.view(float).tolist()
    head = {"format_version": 1 if prior.by_gain is None else 2, "width": prior.width, "units": prior.units}
    write_json(path, {**head, "simulated": stored.simulated, **tables})


def read_prior(path: Path) -> StoredPrior | None:
    if not path.exists():
        return None
    data = read_json(path, 2)
    try:
        typical, own, shared = (np.array(data[name], float) for name in ("typical", "own", "shared"))
        by_gain = np.array(data["by_gain"], float).view(complex) if "by_gain" in data else None
        prior = Prior(typical.view(complex), own, shared, float(data["width"]), int(data["units"]), by_gain)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
    return StoredPrior(prior, bool(data.get("simulated", False)))
