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


def show_image(whole: Axes, close: Axes, pixels: np.ndarray, sources: Sources, like: np.ndarray) -> None:
    """The image, row 0 on top, and a close-up of the bright source nearest its middle, in `like`'s greys."""
    size = np.array(pixels.shape[::-1])
    side = min(round(_CLOSE_UP_SIDE * max(1, sources.model.psf.gaussian_sigma)), *size)
    middle = min(sources.xy[:20], key=lambda xy: np.hypot(*xy - size / 2), default=size / 2)
    corner = np.clip(middle - side / 2, 0, size - side).astype(int)
    for axes, (left, top, width, height) in ((whole, (0, 0, *size)), (close, (*corner, side, side))):
        step = -(-max(width, height) // _MAX_SHOWN_SIDE)
        part = np.s_[top : top + height : step, left : left + width : step]
        stretched = np.arcsinh((pixels[part] - np.nanmedian(like[part])) / (3 * sources.model.noise))
        extent = (left - 0.5, left + width - 0.5, top + height - 0.5, top - 0.5)
        axes.imshow(stretched, cmap="gray", vmin=-1, vmax=3.5, extent=extent)
        axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="x, px", ylabel="y, px")
    whole.indicate_inset((left - 0.5, top - 0.5, side, side), edgecolor="white", alpha=1)
    close.set_title("Close-up")


def write_overlay(path: Path, pixels: np.ndarray, sources: Sources, title: str) -> None:
    height, width = pixels.shape
    figure = new_figure(15, float(np.clip(10 * height / width + 0.8, 5, 11)))
    whole, close = figure.subplots(1, 2, width_ratios=[2.2, 1])
    show_image(whole, close, pixels, sources, pixels)
    whole.set_title(title, parse_math=False)
    extended, blended = (sources.flags & Flag.EXTENDED) != 0, sources.flags == Flag.BLENDED
    groups = {
        "clean": (sources.clean, "#3ddc84", "o"),
        "blended": (blended, "#4db8ff", "o"),
        "other flags": (~sources.clean & ~blended & ~extended, "#ffb000", "s"),
        "extended": (extended, "#ff5ca8", "D"),
    }
    step = -(-max(width, height) // _MAX_SHOWN_SIDE)
    bodies = np.arange(0, width, step), np.arange(0, height, step), sources.model.extended[::step, ::step]
    for axes, size in ((whole, 9 / max(1, np.sqrt(len(sources)) / 25)), (close, 15)):
        for name, (chosen, colour, marker) in groups.items():
            label = f"{name}: {chosen.sum():,}"
            axes.plot(*sources.xy[chosen].T, marker, ms=size, mfc="none", mec=colour, mew=0.8, label=label)
        if bodies[2].any():
            axes.contour(*bodies, [0.5], colors="#ff5ca8", linewidths=0.8)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=4, facecolor="0.85")
    write_bytes(path, png_bytes(figure))
