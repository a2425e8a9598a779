"""A picture of an image with its sources marked."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ccns.support.page import new_figure, png_bytes
from ccns_core.files import write_bytes
from ccns_imaging.centroid import Flag
from ccns_imaging.photos import Sources

_MAX_SHOWN_SIDE = 2048
_CLOSE_UP_SIDE = 100


def write_overlay(path: Path, pixels: np.ndarray, sources: Sources, title: str) -> None:
    """The whole image, and beside it a close-up of its middle; row 0 is at the top."""
    height, width = pixels.shape
    figure = new_figure(15, float(np.clip(10 * height / width + 0.8, 5, 11)))
    whole, close = figure.subplots(1, 2, width_ratios=[2.2, 1])
    crowding = np.sqrt(len(sources)) / 25
    _show(whole, pixels, sources, (0, 0, width, height), marker_size=9 / max(1, crowding))
    side = min(round(_CLOSE_UP_SIDE * max(1, sources.model.psf.gaussian_sigma)), width, height)
    distances = np.hypot(sources.x - width / 2, sources.y - height / 2)[:20]
    middle = sources.xy[distances.argmin()] if len(sources) else np.array([width, height]) / 2
    left, top = np.clip(middle - side / 2, 0, [width - side, height - side]).astype(int)
    _show(close, pixels, sources, (left, top, side, side), marker_size=15)
    whole.indicate_inset((left - 0.5, top - 0.5, side, side), edgecolor="white", alpha=1)
    whole.set_title(title, parse_math=False)
    close.set_title("Close-up")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=4, facecolor="0.85")
    write_bytes(path, png_bytes(figure))


def _show(axes: Axes, pixels: np.ndarray, sources: Sources, box: tuple[int, ...], marker_size: float) -> None:
    left, top, width, height = box
    model = sources.model
    step = -(-max(width, height) // _MAX_SHOWN_SIDE)
    shown = pixels[top : top + height : step, left : left + width : step].astype(np.float32)
    stretched = np.arcsinh((shown - model.background) / (3 * model.noise))
    extent = (left - 0.5, left + width - 0.5, top + height - 0.5, top - 0.5)
    axes.imshow(stretched, cmap="gray", vmin=-1, vmax=3.5, extent=extent)
    extended = (sources.flags & Flag.EXTENDED) != 0
    blended = sources.flags == Flag.BLENDED
    groups = {
        "clean": (sources.clean, "#3ddc84", "o"),
        "blended": (blended, "#4db8ff", "o"),
        "other flags": (~sources.clean & ~blended & ~extended, "#ffb000", "s"),
        "extended": (extended, "#ff5ca8", "D"),
    }
    for name, (chosen, colour, marker) in groups.items():
        label = f"{name}: {chosen.sum():,}"
        axes.plot(*sources.xy[chosen].T, marker, ms=marker_size, mfc="none", mec=colour, mew=0.8, label=label)
    if model.extended.any():
        rows, columns = (np.arange(0, side, step) for side in pixels.shape)
        axes.contour(columns, rows, model.extended[::step, ::step], [0.5], colors="#ff5ca8", linewidths=0.8)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="x, px", ylabel="y, px")
