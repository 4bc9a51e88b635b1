"""Arrays and meters with a vendor API, found by entry point."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

from labcal.core.errors import BenchError, InputError, LabcalError

__all__ = ["make_plugin"]


def make_plugin(role: str, name: str, options: Mapping[str, Any], frequency_hz: float) -> Any:
    """Call the entry point `name` of labcal.arrays or labcal.meters. It must not connect until `start`."""
    found = metadata.entry_points(group=f"labcal.{role}s")
    if name not in found.names:
        known = ", ".join(sorted(found.names)) or "none"
        raise InputError(f"{role}.plugin: {name!r} is not installed (installed: {known}). Install its package.")
    try:
        return found[name].load()(frequency_hz=frequency_hz, **options)
    except LabcalError:
        raise
    except TypeError as error:
        raise InputError(f"{role}.plugin_options: {error}. Correct them.") from None
    except Exception as error:
        raise BenchError(f"{role} plug-in {name} failed: {error!r}. Check its installation.") from None
