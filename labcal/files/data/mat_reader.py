"""The numbers in a .mat file. scipy's reader can crash on a damaged one, so it runs in a process of its own.

That process is this file, run as a program. It imports nothing of labcal, takes the file on standard input, and gives
an .npz on standard output.
"""

import io
import math
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

__all__ = ["numbers_in"]

_MOST_NUMBERS = 2**24
_SAVE_AGAIN = "Save it again with save(FILE, '-v7')."
_REFUSED = 2


def numbers_in(data: bytes) -> dict[str, np.ndarray]:
    """By variable, or by a structure's field, as data.x if x alone would be unclear.

    Raises ValueError, in words that follow a path."""
    done = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", __file__], input=data, capture_output=True, check=False
    )
    if done.returncode == _REFUSED:
        raise ValueError(done.stdout.decode(errors="replace"))
    if done.returncode:
        raise ValueError(f"is not a MATLAB file, or is damaged. {_SAVE_AGAIN}")
    with np.load(io.BytesIO(done.stdout)) as arrays:
        found = {str(name): arrays[f"arr_{at}"] for at, name in enumerate(arrays["names"])}
    last = Counter(name.rpartition(".")[2] for name in found)
    return {short if last[short := name.rpartition(".")[2]] == 1 else name: array for name, array in found.items()}


def _arrays(variables: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{inner}", array) for inner, array in _arrays(value))
        elif isinstance(value, np.ndarray | int | float | complex) and not name.startswith("__"):
            array = np.asarray(value)
            if array.dtype.kind in "biufc" and array.size:
                yield name, array.astype(complex if array.dtype.kind == "c" else float)


def _convert(data: bytes) -> tuple[int, bytes]:
    """The exit code and the output."""
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    if matfile_version(io.BytesIO(data))[0] > 1:
        return _REFUSED, f"is in MATLAB's format 7.3. {_SAVE_AGAIN}".encode()
    too_large = _REFUSED, f"holds over the limit of {_MOST_NUMBERS} numbers. Save the measurement alone.".encode()
    if sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))) > _MOST_NUMBERS:
        return too_large
    arrays = dict(_arrays(loadmat(io.BytesIO(data), simplify_cells=True)))
    if sum(each.size for each in arrays.values()) > _MOST_NUMBERS:  # a structure does not state its size
        return too_large
    np.savez(buffer := io.BytesIO(), *arrays.values(), names=np.array(list(arrays), str))
    return 0, buffer.getvalue()


if __name__ == "__main__":
    exit_code, output = _convert(sys.stdin.buffer.read())
    sys.stdout.buffer.write(output)
    sys.exit(exit_code)
