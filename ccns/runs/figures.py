"""The pictures in a run's report."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ccns.receiver.second_pass import FrontEndRecord
from ccns.runs.estimates import Estimates
from ccns.runs.position_errors import AXES, PositionErrors
from ccns.runs.score import RunScore
from ccns.support.page import new_figure, with_legend
from ccns.world.visibility import VIEW_WORDS, View
from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.beacons import Loss, Track
from ccns_imaging.camera import Rig
from ccns_nav import Orbit

_MARK, _BAND, _LINE, _ALERT = "#ffb000", "#c9d8ec", "#173f73", "#c0392b"
_TIMELINE_MARKS = {
    "ID proved": ("|", "black"),
    "first message": ("d", "black"),
    Loss.LEFT_FIELD: (">", "grey"),
    Loss.BLINDED: ("*", _MARK),
    Loss.FADED: ("v", _ALERT),
    Loss.NO_FRAMES: ("s", "black"),
    Loss.CONTRADICTED: ("x", _ALERT),
}
_VIEW_COLOURS = {
    View.CLEAR: _BAND,
    View.SATURATED: "#f2a9d0",
    View.TOO_FAINT: "#e3e3e3",
    View.SUN: "#ffd34d",
    View.MOON: "#c3b1e6",
    View.EARTH: "#8fd1a0",
    View.NO_FRAMES: "#c49a6c",
    View.DARK: "#8c8c8c",
}
_ZOOM_HALF_PX = 30


def marked_frame(counts: Pixels, pixels: Floats, ids: Ints) -> Figure:
    """A full frame with its beacons ringed, and a close-up of the first."""
    figure = new_figure(9.0, 4.7)
    whole, close = figure.subplots(1, 2)
    sample = counts[::3, ::3]
    sky = float(np.median(sample))
    noise = max(1.48 * float(np.median(np.abs(sample - sky))), 1.0)
    shades = np.arcsinh((counts - np.float32(sky)) / (4 * noise))
    # The whole frame is averaged down on the page, which dims its stars.
    for axes, size, top in ((whole, 160, 12), (close, 900, 40)):
        axes.imshow(shades, cmap="gray", vmin=-1 / 8, vmax=np.arcsinh(top / 4), interpolation_stage="data")
        axes.scatter(*pixels.T, s=size, facecolors="none", edgecolors=_MARK)
        for (x, y), beacon in zip(pixels, ids, strict=True):
            offset = size**0.5 / 2 + 2, 4
            axes.annotate(f"ID {beacon}", (x, y), offset, textcoords="offset points", c=_MARK, weight="bold")
        axes.set(xlabel="x, px", ylabel="y, px")
    x, y = pixels[0].clip(_ZOOM_HALF_PX, np.subtract(counts.shape[::-1], _ZOOM_HALF_PX + 1))
    close.set(xlim=(x - _ZOOM_HALF_PX, x + _ZOOM_HALF_PX), ylim=(y + _ZOOM_HALF_PX, y - _ZOOM_HALF_PX))
    return figure


def light_curve(track: Track, chip_s: float) -> Figure:
    """A beacon's first seconds: each frame's electrons, the chips decided, and the headers found."""
    figure = new_figure(9.0, 2.9)
    axes = figure.subplots()
    phase, measured, fitted = np.concatenate(track.signal.curve[:6]).T
    seconds = (phase - phase[0]) * chip_s
    is_header, across = track.signal.decoder.is_header(phase), axes.get_xaxis_transform()
    axes.fill_between(seconds, 0, 1, is_header, color="#ffebbf", transform=across, label="sync and ID word")
    steps = np.diff(seconds)
    gaps = np.flatnonzero(steps > 2.5 * np.median(steps)) + 1
    axes.plot(*np.insert([seconds, fitted], gaps, np.nan, axis=1), lw=0.9, label="decoded chips + starlight")
    axes.plot(seconds, measured, ".", ms=3, color="black", label="frames")
    axes.set(xlabel="Time since lock, s", ylabel="Electrons", xlim=(0, seconds[-1]))
    return with_legend(figure, ncols=5, fontsize=9)


def sky_tracks(estimates: Estimates) -> Figure:
    """The cameras' fields and each beacon's path about the body's z axis, and how many were measured."""
    figure = new_figure(9.0, 4.4)
    polar, count = figure.add_subplot(1, 2, 1, projection="polar"), figure.add_subplot(1, 2, 2)
    seen, times = estimates.observations.sightings, estimates.observations.epoch_times
    if estimates.work is not None:
        _draw_fields(polar, estimates.work.rig)
    azimuth, zenith = _polar(seen.direction)
    tracks = np.unique(seen.track)
    for number, track in enumerate(tracks):
        own = np.flatnonzero(seen.track == track)
        beacon = seen.beacon_id[own[0]]
        colour = colormaps["tab10"](beacon % 10)
        polar.plot(np.unwrap(azimuth[own]), zenith[own], color=colour, lw=1.2)
        if len(tracks) <= 12:
            end = own[number % 2 - 1]  # Tracks through a narrow field often end together.
            polar.annotate(str(beacon), (azimuth[end], zenith[end]), color=colour, weight="bold")
    polar.set_ylim(0, max(30, 1.1 * polar.dataLim.y1))
    polar.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6]))
    polar.yaxis.set_major_formatter("{x:.0f}°")
    polar.grid(linestyle=":", lw=0.6)
    measured = estimates.usable_counts
    count.fill_between(times / 60, measured, step="mid", color=_LINE, lw=0.3, alpha=0.6)
    count.set(xlabel="Time, min", ylabel="Beacons measured", ylim=(0, measured.max(initial=0) + 1))
    count.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _polar(directions: Floats) -> tuple[Floats, Floats]:
    """The azimuth in radians, and the angle from the z axis in degrees."""
    x, y, z = directions.T
    return np.arctan2(y, x), np.degrees(np.arccos(z.clip(-1, 1)))


def _draw_fields(polar: Axes, rig: Rig) -> None:
    corners = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]
    edge = np.vstack([np.linspace(start, end, 40) for start, end in pairwise(corners)])
    for sensor, size in enumerate(rig.sizes):
        azimuth, zenith = _polar(rig.unproject(np.full(len(edge), sensor), edge * size - 0.5))
        polar.fill(azimuth, zenith, facecolor="#00000010", edgecolor="#b0b0b0", lw=0.6)
        x, y = map(float, _polar(rig.mountings[sensor, 2]))
        polar.text(x, y, str(sensor), color="grey", size=7, ha="center", va="center")


def error_history(errors: PositionErrors, style: str = "-", scaled_from_s: float | None = None) -> Figure:
    """Errors inside their 3σ bounds; the bounds alone if the errors are all NaN."""
    figure = new_figure(9.0, 5.0)
    bounds = 3 * np.sqrt(errors.covariance.diagonal(axis1=1, axis2=2))
    minutes = errors.time_s / 60
    settled = errors.time_s >= min(scaled_from_s or -np.inf, errors.time_s[-1])
    panels: list[Axes] = list(figure.subplots(3, sharex=True))
    for axes, name, error, bound in zip(panels, AXES.values(), errors.errors.T, bounds.T, strict=True):
        axes.fill_between(minutes, -bound, bound, color=_BAND, lw=0)
        axes.plot(minutes, error, style, ms=1.5, lw=1.0, color=_LINE)
        # A filter's first seconds, or a poor geometry, would flatten all the rest.
        limit = 1.4 * np.nanpercentile(np.fmax(bound, np.abs(error))[settled], 95)
        axes.set(ylabel=f"{name}, m", ylim=(-limit, limit))
    panels[-1].set(xlabel="Time, min", xlim=(0, None))
    return figure


def protection_history(rows: np.ndarray, errors: PositionErrors | None) -> Figure:
    """The protection level, over the real-time error if that is known."""
    figure = new_figure(9.0, 2.9)
    axes = figure.subplots()
    axes.semilogy(rows["time_s"] / 60, rows["protection_m"], color=_ALERT, lw=1.0, label="protection level")
    if errors is not None:
        distances = np.linalg.norm(errors.errors, axis=1)
        axes.semilogy(errors.time_s / 60, distances, color=_LINE, lw=0.8, label="true error")
    axes.set(xlabel="Time, min", ylabel="3D, m", xlim=(0, None))
    return with_legend(figure, ncols=5, fontsize=9)


def timeline(estimates: Estimates, work: FrontEndRecord, score: RunScore | None) -> Figure:
    """A row for each ID: the truth in a wide band, and in a narrow one what the receiver made of it."""
    seen = estimates.observations.sightings
    in_field = score.sky.beacon_ids[score.sky.best["satellite"]] if score else []
    beacons = sorted({*(track.beacon_id for track in work.tracks), *in_field})
    figure = new_figure(9.0, 1.7 + 0.19 * min(len(beacons), 80))
    axes = figure.subplots()

    def bands(label: str, colour: str, height: float, ids: Ints, times: Floats, step_s: float) -> None:
        for beacon in np.unique(ids):
            own = np.unique(times[ids == beacon])
            runs = np.split(own, np.flatnonzero(np.diff(own) > 1.5 * step_s) + 1)
            spans = [((run[0] - step_s / 2) / 60, (run[-1] - run[0] + step_s) / 60) for run in runs]
            row = beacons.index(beacon) - height / 2, height
            axes.broken_barh(spans, row, color=colour, lw=0, label=label)

    if score is not None:
        sky = score.sky
        for view, colour in _VIEW_COLOURS.items():
            rows = sky.best[sky.best["view"] == view]
            ids = sky.beacon_ids[rows["satellite"]]
            bands(VIEW_WORDS[view], colour, 0.85, ids, sky.times[rows["step"]], sky.step_s)
        for fault in score.planted_faults:
            if fault.kind in ("jammer", "spoofer") and (victim := sky.beacon_ids[fault.id - 1]) in beacons:
                span = fault.start_s / 60, (fault.end_s - fault.start_s) / 60
                row = beacons.index(victim) - 0.42, 0.85
                axes.broken_barh([span], row, fc="none", ec=_ALERT, hatch="///", label="jammer or spoofer")
    used = estimates.used
    for label, colour, height, kept in (("left out", _ALERT, 0.5, ~used), ("used", _LINE, 0.25, used)):
        bands(label, colour, height, seen.beacon_id[kept], seen.time_s[kept], work.blocks.duration_s)
    _mark_tracks(axes, work, beacons)
    axes.set(xlabel="Time, min", ylabel="Beacon ID", ylim=(len(beacons) - 0.5, -0.5))
    axes.set_xlim(0, estimates.observations.duration_s / 60)
    axes.set_yticks(range(len(beacons)), [str(beacon) for beacon in beacons], fontsize=8)
    return with_legend(figure, ncols=5, fontsize=9)


def _mark_tracks(axes: Axes, work: FrontEndRecord, beacons: list[int]) -> None:
    marks: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for track in work.tracks:
        row = beacons.index(track.beacon_id)
        marks["ID proved"].append((track.identified_block, row))
        marks["first message"] += [(block, row) for block in work.message_blocks.get(track.number, [])[:1]]
        if track.loss is not None:
            marks[track.loss].append((track.last_block + 1, row))
    for label, (marker, colour) in _TIMELINE_MARKS.items():
        if marks[label]:
            blocks, rows = np.transpose(marks[label])
            axes.plot(work.blocks.epochs(blocks) / 60, rows, marker, color=colour, ms=4, label=label)


def residual_bars(estimates: Estimates, orbit: Orbit) -> Figure:
    """The RMS residual on each axis, by beacon and by sensor, against what the covariances predict."""
    errors, covariance = estimates.orbit_residuals(orbit)
    squares = (errors**2).mean(axis=1), np.linalg.trace(covariance) / 2
    groups = {"Beacon ID": estimates.observations.sightings.beacon_id}
    if estimates.work is not None:
        groups["Sensor"] = estimates.work.measurements["sensor"]
    figure = new_figure(9.0, 2.3 * len(groups))
    for axes, name in zip(figure.subplots(len(groups), squeeze=False)[:, 0], groups, strict=True):
        labels, index = np.unique(groups[name][estimates.used], return_inverse=True)
        measured, expected = (np.sqrt(np.bincount(index, each) / np.bincount(index)) for each in squares)
        places = np.arange(len(labels))
        axes.bar(places, measured, color=_BAND, label="measured")
        axes.hlines(expected, places - 0.4, places + 0.4, color=_LINE, label="expected")
        axes.set_xticks(places, labels.astype(str), fontsize=7 if len(places) > 30 else 9)
        axes.set(xlabel=name, ylabel="RMS, arcsec")
    return with_legend(figure, ncols=5, fontsize=9)
