"""A study's rows as a picture."""

import io

from matplotlib.figure import Figure

from labcal.studies.monte_carlo import Row

__all__ = ["plot"]


def _paper_figure(name: str, rows: list[Row]) -> Figure:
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
    return figure


def _rough_figure(rows: list[Row]) -> Figure:
    """A column for each array and SNR: the error above, and below it how often the intervals held."""
    benches = list(dict.fromkeys((row["array"], row["snr_db"]) for row in rows))
    effects = [list(dict.fromkeys(r["effect"] for r in rows if (r["array"], r["snr_db"]) == each)) for each in benches]
    figure = Figure(figsize=(14, 7), layout="constrained")
    axes = figure.subplots(2, len(benches), sharex="col", squeeze=False, width_ratios=[len(e) + 2 for e in effects])
    for bench, names, (error, held) in zip(benches, effects, axes.T, strict=True):
        for index, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
            own = [row for row in rows if (row["array"], row["snr_db"], row["method"]) == (*bench, method)]
            places, colour = [names.index(row["effect"]) + 0.4 * index - 0.2 for row in own], f"C{index}"
            error.bar(places, [row["phase_rms_deg"] for row in own], 0.4, color=colour, label=method)
            for key, mark in (("phase", "o"), ("gain", "x")):
                held.plot(
                    places, [100 * row[f"{key}_held"] for row in own], mark, color=colour, label=f"{method}, {key}"
                )
        error.margins(y=0.25)
        error.set_title(f"{bench[0]}\n{bench[1]} dB SNR")
        held.axhline(95, color="grey")
        held.set_ylim(min(85, held.get_ylim()[0]), 100)
        held.set_xticks(range(len(names)), names, rotation=60, ha="right")
    for axis, label in zip(axes[:, 0], ("rms phase error (°)", "95 % intervals that held (%)"), strict=True):
        axis.set_ylabel(label)
        axis.legend()
    return figure


def _logs_figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    refused, worst = figure.subplots(1, 2, sharey=True)
    patterns = [row["pattern"] for row in rows]
    refused.barh(patterns, [100 * row["refused"] / row["arrays"] for row in rows])
    refused.set(xlabel="logs refused (%)", xlim=(0, 100))
    worst.barh(patterns, [row["worst_times_claimed"] for row in rows])
    worst.axvline(1, color="grey")
    worst.set(xlabel="worst rms error of the others, over the claimed one")
    return figure


def _gains_figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = (
        ("rms phase error (°)", {"table": "phase_rms_deg", "after correction": "corrected_deg"}),
        ("rms gain error (dB)", {"table": "gain_rms_db", "after correction": "corrected_db"}),
        ("95 % intervals that held", {"phase": "phase_held", "gain": "gain_held"}),
        ("true sidelobes (dB)", {"at 0°": "sidelobes_0_db", "at 20°": "sidelobes_20_db"}),
    )
    for axis, (label, keys) in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        for mark, (name, key) in zip("ox", keys.items(), strict=True):
            axis.plot([row[key] for row in rows[::-1]], [row["array"] for row in rows[::-1]], mark, label=name)
        axis.set_xlabel(label)
        axis.grid(alpha=0.3)
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure


def _phaser_figure(rows: list[Row]) -> Figure:
    """The captures leave out the search for the source, for which the kit has a separate program."""
    levels_db = list(dict.fromkeys(row["snr_db"] for row in rows))
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots(1, len(levels_db), sharey=True, squeeze=False)[0]
    for snr_db, axis in zip(levels_db, axes, strict=True):
        own = [row for row in rows if row["snr_db"] == snr_db]
        for index, row in enumerate(own):
            axis.semilogx(row["captures"], row["steered_deg"], "o", color=f"C{index}", label=row["method"])
            axis.semilogx(row["captures"], row["boresight_deg"], "x", color=f"C{index}")
        axis.axvline(own[0]["captures"] / 20, color="grey", label=f"a twentieth of the {own[0]['method']}")
        axis.set(title=f"{snr_db} dB SNR: all beams (dots), boresight (crosses)", xlabel="captures", xlim=(100, 10_000))
        axis.grid(alpha=0.3, which="both")
    axes[0].set(ylabel="rms alignment error (°)", ylim=(0, 1.15 * max(row["steered_deg"] for row in rows)))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _speed_figure(rows: list[Row]) -> Figure:
    rows = [row for row in rows if row["target"]]
    figure = Figure(figsize=(10, 5), layout="constrained")
    axis = figure.subplots()
    bars = axis.barh([row["name"] for row in rows], [row["value"] / row["target"] for row in rows])
    axis.bar_label(bars, [f" {row['value']:.3g} {row['unit']}" for row in rows])
    axis.axvline(1, color="red")
    axis.set(xlabel="share of the target")
    return figure


def plot(name: str, rows: list[Row]) -> bytes:
    own = {
        "rough": _rough_figure,
        "logs": _logs_figure,
        "gains": _gains_figure,
        "phaser": _phaser_figure,
        "speed": _speed_figure,
    }
    figure = own[name](rows) if name in own else _paper_figure(name, rows)
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
