"""`labcal compare`."""

from argparse import Namespace

import numpy as np

from labcal.cli.listings import as_text
from labcal.core.units import format_hertz
from labcal.judge.comparison import difference
from labcal.judge.yields import Listing
from labcal.records.folder import RunFolder

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    (record_a, a), (record_b, b) = (RunFolder(path).read_table() for path in (arguments.a, arguments.b))
    apart = difference(a, b)
    for name, path, record in (("A", arguments.a, record_a), ("B", arguments.b, record_b)):
        unit = f"{'SIMULATED ' if record.simulated else ''}{record.dut or path}"
        tone = f", {format_hertz(record.frequency_hz)}" if record.frequency_hz else ""
        kinds = ", ".join(sorted({each.kind for each in record.findings})) or "none"
        print(f"{name}: {unit}{tone}, {record.headline.lower()}; findings: {kinds}")
    print(f"B less A: level {apart.level_db:+.2f} dB. With that and the common phase removed:")
    columns = apart.elements, apart.gain_db.mean(axis=1), apart.element_phase_deg, apart.element_sigmas
    rows = [(str(n), f"{g:+.2f}", f"{p:+.1f}", f"{s:.1f}") for n, g, p, s in zip(*columns, strict=True)]
    rms = f"{apart.gain_db.std():.3f} dB and {np.sqrt(np.mean(apart.phase_deg**2)):.2f} deg rms"
    header = ("element", "gain (dB)", "phase (deg)", "rms sigmas")
    print(as_text(Listing(f"{rms}; 1 sigma is what noise explains", header, rows)))
    return 0
