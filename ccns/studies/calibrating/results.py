"""Where a calibration's results go, and how they are shown."""

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from calibration import write_opencv_camera
from calibration.opencv_files import check_opencv_name
from calibration.stars import LENS_PARAMETERS, lens_values
from ccns.support.outputs import Inputs, claim_files, require_suffix
from ccns.support.page import png_bytes
from ccns.support.report import Report, Row
from ccns_core.files import write_bytes
from ccns_imaging.camera import Camera

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LENS_LABELS = {"focal": "focal, px", "aspect": "fy / fx", "cx": "cx, px", "cy": "cy, px"}


@dataclass(frozen=True)
class CalibrationFiles:
    """A calibration file for one `sensor` or all, its plot beside it, and perhaps an OpenCV camera file."""

    file: Path
    sensor: int | None
    opencv: Path | None = None

    def claim(
        self, inputs: Inputs, overwrite: bool, maps: Path | None = None
    ) -> AbstractContextManager[None]:
        """Check every name before any long work."""
        require_suffix(self.file, "--out", ".json")
        if self.opencv:
            check_opencv_name(self.opencv)
        return claim_files([self.file, self.file.with_suffix(".png"), self.opencv, maps], inputs, overwrite)

    def finish(self, figure: "Figure", camera: Camera | None = None) -> str:
        """Write what goes with the calibration file, and say where it all is."""
        write_bytes(plot := self.file.with_suffix(".png"), png_bytes(figure))
        if self.opencv and camera:
            write_opencv_camera(self.opencv, camera)
        return "Wrote " + ", ".join(str(path) for path in (self.file, plot, self.opencv) if path) + "."


def lens_figures(camera: Camera, sigmas: Iterable[float], undetermined: Sequence[str]) -> Row:
    """The value and standard error of each of `LENS_PARAMETERS`, and whether the data determined it."""
    return {
        name: {"value": float(value), "sigma": float(sigma), "determined": name not in undetermined}
        for name, value, sigma in zip(LENS_PARAMETERS, lens_values(camera), sigmas, strict=True)
    }


def add_lens(report: Report, lens: Row) -> None:
    """One line for each of the `lens_figures`."""
    report.summary["lens"] = lens
    for name, entry in lens.items():
        remark = "" if entry["determined"] else "not determined" if entry["sigma"] else "fixed"
        value = with_error(entry["value"], entry["sigma"])
        report.lines.append(f"{_LENS_LABELS.get(name, name):<12}{value:<24}{remark}".rstrip())


def with_error(value: float, sigma: float | None) -> str:
    """A value rounded to the second digit of its error."""
    if not sigma:
        return f"{value:.6g}"
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 9)
    return f"{value:.{places}f} +/- {sigma:.{places}f}"
