"""The pictures in a run's report."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ccns.receiver.second_pass import Observations, PixelWork
from ccns.runs.position_errors import PositionErrors
from ccns.runs.residuals import Residuals
from ccns.support.page import new_figure
from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.beacons import Loss, Track

_AXES = ("Radial", "Along-track", "Cross-track")
_MARK, _BAND, _LINE, _ALERT = "#ffb000", "#c9d8ec", "#173f73", "#c0392b"
_TIMELINE_MARKS = {
    "ID proved": ("|", _LINE),
    "first message": (".", _LINE),
    Loss.LEFT_FIELD: (">", "grey"),
    Loss.BLINDED: ("*", _MARK),
    Loss.FADED: ("v", _ALERT),
    Loss.NO_FRAMES: ("s", "black"),
    Loss.CONTRADICTED: ("x", _ALERT),
}
_ZOOM_HALF_PX = 30


def marked_frame(counts: Pixels, pixels: Floats, ids: Ints) -> Figure:
    """A full frame with its beacons ringed, and a close-up of the first."""
    figure = new_figure(9.0, 4.7)
    whole, close = figure.subplots(1, 2)
    sky = float(np.median(counts))
    noise = max(1.48 * float(np.median(np.abs(counts - sky))), 1.0)
    for axes, size in ((whole, 160), (close, 900)):
        # The whole frame is averaged down on the page, which dims its stars.
        top = 12 if axes is whole else 40
        axes.imshow(counts - sky, cmap="gray", norm=AsinhNorm(4 * noise, -noise / 2, top * noise))
        axes.scatter(*pixels.T, s=size, facecolors="none", edgecolors=_MARK)
        for pixel, beacon in zip(pixels, ids, strict=True):
            offset = (size**0.5 / 2 + 2, 4)
            axes.annotate(
                f"ID {beacon}", tuple(pixel), offset, textcoords="offset points", color=_MARK, weight="bold"
            )
        axes.set_xlabel("x, px")
    whole.set_ylabel("y, px")
    x, y = pixels[0]
    close.set(xlim=(x - _ZOOM_HALF_PX, x + _ZOOM_HALF_PX), ylim=(y + _ZOOM_HALF_PX, y - _ZOOM_HALF_PX))
    return figure


def light_curve(track: Track, chip_s: float) -> Figure:
    """A beacon's first seconds: each frame's electrons, the chips decided, and the headers found."""
    figure = new_figure(9.0, 2.9)
    axes = figure.subplots()
    phase, measured, fitted = np.concatenate(track.signal.curve[:6]).T
    seconds = (phase - phase[0]) * chip_s
    shading: dict[str, Any] = {
        "transform": axes.get_xaxis_transform(),
        "color": _MARK,
        "alpha": 0.25,
        "lw": 0,
    }
    axes.fill_between(
        seconds, 0, 1, track.signal.decoder.is_header(phase), label="sync and ID word", **shading
    )
    axes.plot(seconds, fitted, lw=0.9, label="decoded chips + starlight")
    axes.plot(seconds, measured, ".", ms=3, color="black", label="frames")
    axes.set(xlabel="Time since lock, s", ylabel="Electrons", xlim=(0, seconds[-1]))
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def sky_tracks(observations: Observations) -> Figure:
    """Each beacon's path about the body's z axis, and how many were measured."""
    figure = new_figure(9.0, 4.4)
    polar, count = figure.add_subplot(1, 2, 1, projection="polar"), figure.add_subplot(1, 2, 2)
    seen = observations.sightings
    azimuth = np.arctan2(seen.direction[:, 1], seen.direction[:, 0])
    zenith = np.degrees(np.arccos(seen.direction[:, 2].clip(-1, 1)))
    tracks = np.unique(seen.track)
    for track in tracks:
        own = np.flatnonzero(seen.track == track)
        beacon = seen.beacon_id[own[0]]
        colour = colormaps["tab10"](beacon % 10)
        polar.plot(np.unwrap(azimuth[own]), zenith[own], color=colour, lw=1.2)
        if len(tracks) <= 30:
            polar.annotate(str(beacon), (azimuth[own[-1]], zenith[own[-1]]), color=colour, weight="bold")
    polar.set_ylim(0, max(80, zenith.max()))
    polar.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6]))
    polar.yaxis.set_major_formatter("{x:.0f}°")
    times = observations.epoch_times
    measured = np.bincount(np.searchsorted(times, seen.time_s[observations.usable]), minlength=len(times))
    count.step(times / 60, measured, where="mid", lw=0.8)
    count.set(xlabel="Time, min", ylabel="Beacons measured", ylim=(0, measured.max() + 1))
    count.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def error_history(errors: PositionErrors, as_points: bool = False) -> Figure:
    """Errors inside their 3σ bounds; the bounds alone if the errors are all NaN."""
    figure = new_figure(9.0, 5.0)
    bounds = 3 * np.sqrt(errors.covariance.diagonal(axis1=1, axis2=2))
    minutes = errors.time_s / 60
    panels: list[Axes] = list(figure.subplots(3, sharex=True))
    for axes, name, error, bound in zip(panels, _AXES, errors.errors.T, bounds.T, strict=True):
        axes.fill_between(minutes, -bound, bound, color=_BAND, lw=0)
        axes.plot(minutes, error, "." if as_points else "-", ms=1.5, lw=1.0, color=_LINE)
        # A filter's first seconds, or a poor geometry, would flatten all the rest.
        limit = 1.4 * np.nanpercentile(np.fmax(bound, np.abs(error)), 95)
        axes.set(ylabel=f"{name}, m", ylim=(-limit, limit))
    panels[-1].set_xlabel("Time, min")
    return figure


def protection_history(times: Floats, protection_m: Floats, errors: PositionErrors | None) -> Figure:
    """The protection level, over the real-time error if that is known."""
    figure = new_figure(9.0, 2.9)
    axes = figure.subplots()
    axes.semilogy(times / 60, protection_m, color=_ALERT, lw=1.0, label="protection level")
    if errors is not None:
        axes.semilogy(
            errors.time_s / 60, np.linalg.norm(errors.errors, axis=1), color=_LINE, lw=0.8, label="true error"
        )
    axes.set(xlabel="Time, min", ylabel="3D, m")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def timeline(work: PixelWork) -> Figure:
    """When each beacon was seen, named, decoded and lost, and why it was lost."""
    beacons = sorted({track.beacon_id for track in work.tracks})
    figure = new_figure(9.0, 1.5 + 0.17 * min(len(beacons), 80))
    axes = figure.subplots()
    minutes = work.blocks.epochs(work.measurements["block"]) / 60
    block_min = work.blocks.duration_s / 60
    marks: dict[str, list[tuple[float, int]]] = defaultdict(list)
    for track in work.tracks:
        seen, row = minutes[work.measurements["track"] == track.number], beacons.index(track.beacon_id)
        if not len(seen):
            continue
        runs = np.split(seen, np.flatnonzero(np.diff(seen) > 1.5 * block_min) + 1)
        axes.broken_barh(
            [(run[0], run[-1] - run[0] + block_min) for run in runs], (row - 0.3, 0.6), color=_BAND
        )
        marks["ID proved"].append((float(work.blocks.epochs(track.identified_block)) / 60, row))
        for block in work.message_blocks.get(track.number, [])[:1]:
            marks["first message"].append((float(work.blocks.epochs(block)) / 60, row))
        if track.loss is not None:
            marks[track.loss].append((seen[-1] + block_min, row))
    axes.fill_between([], [], color=_BAND, label="measured")
    for label, (marker, colour) in _TIMELINE_MARKS.items():
        if marks[label]:
            axes.plot(*zip(*marks[label], strict=True), marker, color=colour, ms=5, label=label)
    axes.set(xlabel="Time, min", ylabel="Beacon ID", ylim=(len(beacons) - 0.5, -0.5))
    axes.set_yticks(range(len(beacons)), [str(beacon) for beacon in beacons], fontsize=8)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def residual_bars(groups: Mapping[str, Residuals]) -> Figure:
    """The RMS residual of each member of each group, against the RMS that its covariances predict."""
    figure = new_figure(9.0, 2.3 * len(groups))
    for axes, (name, group) in zip(
        figure.subplots(len(groups), squeeze=False)[:, 0], groups.items(), strict=True
    ):
        places = np.arange(len(group.labels))
        axes.bar(places, group.rms_arcsec, color=_BAND, label="measured")
        axes.plot(places, group.expected_arcsec, "_", color=_LINE, mew=2, label="expected")
        axes.set_xticks(places, [str(label) for label in group.labels], fontsize=7 if len(places) > 30 else 9)
        axes.set(xlabel=name, ylabel="RMS, arcsec")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure
