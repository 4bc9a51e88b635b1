"""A study's rows as a picture."""

import io

from matplotlib.figure import Figure

from labcal.studies.monte_carlo import Row

__all__ = ["plot", "plot_speed"]


def plot(name: str, rows: list[Row]) -> bytes:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for side, axis in enumerate(figure.subplots(1, 2)):
        for index, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
            own, colour = [row for row in rows if row["method"] == method], f"C{index}"
            own = own if name in ("accuracy", "rev") else [row for row in own if row["snr_db"] == (20, 30)[side]]
            if name == "readings":
                axis.plot([row["readings"] for row in own], [row["phase_rms_deg"] for row in own], "o-", label=method)
                axis.set(title=f"{(20, 30)[side]} dB SNR", xlabel="readings", ylabel="rms phase error (°)")
                continue
            if name == "coverage":
                axis.plot([row["eirp_db"] for row in own], [row["percentile"] for row in own], colour, label=method)
                axis.set(title=f"{(20, 30)[side]} dB SNR", xlabel="scaled EIRP (dB)", ylabel="% of the sphere below")
                continue
            for kind, style, label in (("avg", "o-", method), ("max", ":", None)):
                key = (f"phase_{kind}_deg", f"gain_{kind}_db")[side]
                axis.semilogy([r["snr_db"] for r in own], [r[key] for r in own], style, color=colour, label=label, ms=3)
            axis.set(title="Err_avg; Err_max dotted", xlabel="SNR (dB)", ylabel=("phase (°)", "gain (dB)")[side])
        axis.grid(alpha=0.3)
        axis.legend()
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def plot_speed(rows: list[Row]) -> bytes:
    rows = [row for row in rows if row["target"]]
    figure = Figure(figsize=(10, 5), layout="constrained")
    axis = figure.subplots()
    bars = axis.barh([row["name"] for row in rows], [row["value"] / row["target"] for row in rows])
    axis.bar_label(bars, [f" {row['value']:.3g} {row['unit']}" for row in rows])
    axis.axvline(1, color="red")
    axis.set(xlabel="share of the target")
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
