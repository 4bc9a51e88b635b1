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
    write_json(
        path, {"format_version": 1, "width": prior.width, "units": prior.units, "simulated": stored.simulated, **tables}
    )


def read_prior(path: Path) -> StoredPrior | None:
    if not path.exists():
        return None
    data = read_json(path, 1)
    try:
        typical, own, shared = (np.array(data[name], float) for name in ("typical", "own", "shared"))
        prior = Prior(typical.view(complex), own, shared, float(data["width"]), int(data["units"]))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
    return StoredPrior(prior, bool(data.get("simulated", False)))
