"""`ccns solve`: one image in words, or every frame of many files in a table."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from calibration import PlateSolution, solve_image
from calibration.stars import FOV_TOLERANCE, IN_ORBIT, NEAR_RADIUS, ON_GROUND, check_hints
from ccns.studies.calibrating.hints import ImageHints, header_velocity, parse_pointing, read_hints
from ccns.studies.calibrating.inputs import card, image_date
from ccns.studies.calibrating.results import with_error
from ccns.support.page import png_bytes
from ccns.support.progress import Progress
from ccns.support.report import Report, Row
from ccns.support.stored_names import stored_names
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_core.files import atomic, write_bytes
from ccns_core.tables import write_table
from ccns_imaging.io import Image, ImageSequence, SequenceFrame
from ccns_imaging.sky import ARCSEC, CATALOG_YEAR, StarCatalog, direction_of, load_catalog
from ccns_nav import Epoch, earth_velocity

TABLE_FORMAT = "ccns-solutions"

_UNITS = {"_deg": "deg", "_deg_per_s": "deg / s", "_arcsec": "arcsec", "_arcsec2": "arcsec2", "_px": "pix"}
_SHOWN = {"ra_deg": "9.5f", "dec_deg": "+9.5f", "sigma_arcsec": "12.2f", "roll_deg": "8.4f", "matched": "7d"}
_UNSOLVED = {"matched": 0, "sources": 0, "mirrored": False}  # these columns cannot hold a NaN
_two_digits = partial(np.format_float_positional, precision=2, fractional=False, trim="-")
_UNDATED = (
    f"no DATE-OBS or --date: proper motion since {CATALOG_YEAR:.0f} is ignored, "
    "and the errors of the quaternion and the lens include the unknown aberration, up to 26 arcsec"
)
UNKNOWN_ORBIT = "no --trajectory: the errors include the unknown aberration of an orbit, up to 5 arcsec"


@dataclass(frozen=True)
class ViewingConditions:
    """What the user knows of how star images were taken, as the options give it.

    `corrections` gives the `dark`, `flat` and `mask` of `solve_image` for an image of some shape.
    """

    fov_deg: float | None = None
    date: str | None = None
    trajectory: Path | None = None
    near: str | None = None
    exposure_s: float | None = None
    corrections: Callable[[tuple[int, ...]], dict[str, Any]] | None = None

    def hints(self) -> ImageHints:
        """The options in radians, after a check of each."""
        fov = None if self.fov_deg is None else math.radians(self.fov_deg)
        check_hints(fov, None, prefix="--")
        image_date(fits.Header(), self.date)
        ra, _, dec = (self.near or "").partition(",")
        near = parse_pointing(ra, dec)
        if self.near is not None and near is None:
            raise InputError(f"--near {self.near}: expected RA,DEC, such as 129.5,-15 or 08:38:00,-15:00:00")
        if self.exposure_s is not None and not 0 < self.exposure_s < math.inf:
            raise InputError(f"--exposure: {self.exposure_s:g} is not a positive number of seconds")
        return ImageHints(fov, near, self.exposure_s)

    def velocity(
        self, when: Epoch | None, header: fits.Header | None = None
    ) -> tuple[Floats | None, Floats | None]:
        """The `velocity` and `velocity_covariance` of `solve_image`, from whatever is known."""
        if self.trajectory:
            if when is None:
                raise InputError("DATE-OBS: --trajectory needs the time of each image")
            from ccns_nav.files import OrbitFiles  # slow to import, and seldom needed

            orbit = OrbitFiles(self.trajectory).trajectory(start=when, duration_s=0.0)
            return earth_velocity(when, 0.0) + orbit.states(0.0)[3:], None
        if header and (stated := header_velocity(header)) is not None:
            return stated, None
        if when is None:
            return None, None
        has_site = header and card(header, "SITELAT", "LAT-OBS", "OBSLAT", "OBSGEO-B") is not None
        return earth_velocity(when, 0.0), ON_GROUND if has_site else IN_ORBIT


@dataclass
class SolvedFrame:
    """A frame's solution or else its error, and what its header said."""

    source: SequenceFrame
    solution: PlateSolution | None = None
    error: InputError | None = None
    when: Epoch | None = None
    exposure_s: float | None = None
    notes: list[str] = field(default_factory=list)
    may_be_in_orbit: bool = False

    def remarks(self) -> list[str]:
        """Why the frame was skipped, or else all that bears on its errors."""
        if self.error:
            return [f"skipped {self.error}"]
        shared = [_UNDATED] * (self.when is None) + [UNKNOWN_ORBIT] * self.may_be_in_orbit
        return [f"{self.source.name}: {note}" for note in self.notes] + shared


def catalog_at(when: Epoch | None) -> StarCatalog:
    """The catalogue at a date, or at its own epoch."""
    # Rounding lets the images of one night share a catalogue; the fastest star moves 0.05 arcsec in the gap.
    return load_catalog(CATALOG_YEAR if when is None else round(when.julian_year, 2))


def solve_frames(
    frames: ImageSequence, viewing: ViewingConditions, progress: Progress
) -> Iterator[SolvedFrame]:
    """Solve each frame in turn. One that cannot be read or solved has an error, and stops nothing."""
    viewing.hints()  # A bad option is no one frame's error.
    previous = None
    for count, frame in enumerate(frames, 1):
        result = SolvedFrame(frame, error=frame.error)
        if frame.image is not None:
            try:
                _solve(result, frame.image, viewing, previous)
            except InputError as error:
                result.error = type(error)(f"{frame.name}: {error}")
        previous = result.solution or previous
        progress("Solving", count / len(frames))
        yield result


def _solve(result: SolvedFrame, image: Image, viewing: ViewingConditions, last: PlateSolution | None) -> None:
    given, stated = viewing.hints(), read_hints(result.source.path, image.header, image.pixels.shape)
    hints = ImageHints._make(ours or theirs for ours, theirs in zip(given, stated, strict=True))
    when = result.when = image_date(image.header, viewing.date)
    velocity, covariance = viewing.velocity(when, image.header)
    result.may_be_in_orbit = covariance is IN_ORBIT
    fov = None if hints.fov is None else max(hints.fov, math.radians(0.5))
    # The same camera's last frame knows the width better than the user does.
    if last and (last.camera.height, last.camera.width) == image.pixels.shape and not stated.fov:
        fov = None
    result.solution = solve_image(
        image.pixels,
        fov,
        catalog_at(when),
        velocity,
        velocity_covariance=covariance,
        near=hints.near,
        pixel_aspect=hints.pixel_aspect or 1.0,
        gain=image.gain,
        saturation=image.saturation,
        previous=last,
        **(viewing.corrections(image.pixels.shape) if viewing.corrections else {}),
    )
    result.exposure_s = hints.exposure_s
    result.notes = [*image.notes, *_wrong_hints(result.solution, hints, given), *result.solution.notes]


def _wrong_hints(solution: PlateSolution, hints: ImageHints, given: ImageHints) -> Iterator[str]:
    if hints.fov and abs(solution.fov / hints.fov - 1) > FOV_TOLERANCE:
        origin = "--fov" if given.fov else "its header"
        height = 2 * math.atan(solution.camera.height / 2 / solution.camera.fy)
        remark = ", which is about its height" if abs(height / hints.fov - 1) < FOV_TOLERANCE / 2 else ""
        found, hinted = math.degrees(solution.fov), math.degrees(hints.fov)
        yield f"is {found:.3g} degrees wide, but {origin} says {hinted:.3g}{remark}"
    if hints.near:
        distance = math.acos(np.clip(solution.centre @ direction_of(*hints.near), -1, 1))
        if distance > max(NEAR_RADIUS, solution.fov / 2):
            origin = "--near" if given.near else "its header"
            yield f"points {math.degrees(distance):.3g} degrees from where {origin} says"


def report_one(frame: SolvedFrame, wcs: Path | None, plot: Path | None, table: Path | None) -> Report:
    """Describe one frame, and write its WCS, residual plot and table where asked."""
    if frame.solution is None:
        raise frame.error or InputError(f"{frame.source.name}: no solution")
    solution = frame.solution
    found = solution.summary(frame.exposure_s)
    report = Report("Plate solution", {**found, "notes": frame.notes})
    report.lines = [
        f"Centre      RA {found['ra_deg']:.5f} deg, Dec {found['dec_deg']:+.5f} deg (ICRS), "
        f"+/- {_two_digits(found['sigma_arcsec'])} arcsec",
        f"Roll        {found['roll_deg']:.4f} deg +/- {_two_digits(found['roll_sigma_arcsec'])} arcsec: "
        "the direction to the first row, from north through east",
        f"Width       {found['fov_deg']:.4f} deg +/- {_two_digits(found['fov_sigma_arcsec'])} arcsec, "
        f"through a {solution.camera.projection} lens",
        f"Quaternion  {' '.join(format(found[f'q{axis}'], '+.8f') for axis in 'xyzw')} (x, y, z, w), "
        f"+/- {_two_digits(math.sqrt(np.linalg.eigvalsh(solution.covariance).max()) / ARCSEC)} arcsec",
        *_motion_lines(found),
        f"Mirrored    {'yes' if solution.mirrored else 'no'}, with the first row shown at the top",
        f"Stars       {found['matched']:,} of {found['sources']:,} sources, "
        f"RMS {found['rms_arcsec']:.2f} arcsec",
    ]
    if wcs:
        header = solution.wcs()
        header["IMAGEW"], header["IMAGEH"] = solution.camera.width, solution.camera.height
        with atomic(wcs) as unfinished:
            fits.PrimaryHDU(header=header).writeto(unfinished)
    if plot:
        from ccns.studies.calibrating.plots import star_figure  # matplotlib is slow to import

        write_bytes(plot, png_bytes(star_figure(solution.fit)))
    if table:
        _write_rows(table, [_row(frame, stored_names([frame.source.path]))])
    report.remark(frame.remarks())
    return report


def report_many(frames: Iterator[SolvedFrame], stored: dict[Path, str], table: Path | None) -> Report:
    """A row for each frame, solved or not. If none is solved, that is an error.

    `stored` is what the rows call each input.
    """
    rows, notes, shown = [], [], []
    for frame in frames:
        rows.append(row := _row(frame, stored))
        cells = {key: format(row[key], style) for key, style in _SHOWN.items() if row["solved"]}
        shown.append(cells | {"image": frame.source.name})
        notes += frame.remarks()
    solved = sum(row["solved"] for row in rows)
    if not solved:
        raise InputError("\n".join([f"none of {len(rows):,} frames is solved", *notes[:5]]))
    keys = max(rows, key=len)
    rows = [{key: row.get(key) for key in keys} for row in rows]
    report = Report("Plate solutions", {"solved": solved, "frames": rows})
    if table:
        _write_rows(table, rows)
    else:
        report.rows({key: key for key in (*_SHOWN, "image")}, shown)
    report.lines.append(f"Solved {solved:,} of {len(rows):,} frames." + f" Wrote {table}." * bool(table))
    report.remark(notes)
    return report


def _row(frame: SolvedFrame, stored: dict[Path, str]) -> Row:
    notes = str(frame.error or "; ".join(frame.notes))
    for path in stored if frame.error else ():
        notes = notes.replace(str(path), stored[path])
    return {
        "file": stored[frame.source.path],
        "frame": frame.source.index,
        "time_utc": frame.when.iso() if frame.when else "",
        "solved": frame.solution is not None,
        **(frame.solution.summary(frame.exposure_s) if frame.solution else _UNSOLVED),
        "notes": notes,
    }


def _write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    units = {key: unit for key in columns for suffix, unit in _UNITS.items() if key.endswith(suffix)}
    write_table(path, columns, units=units, kind=TABLE_FORMAT)


def _motion_lines(found: dict[str, Any]) -> Iterator[str]:
    for name, unit, shown in (("rate", "deg_per_s", "deg/s"), ("turn", "deg", "deg in the exposure")):
        if found[f"{name}_x_{unit}"] is not None:
            keys = [(f"{name}_{axis}_{unit}", f"{name}_sigma_{axis}_{unit}") for axis in "xyz"]
            parts = (with_error(found[value], found[sigma]) for value, sigma in keys)
            yield f"{name.capitalize():<12}{', '.join(parts)} {shown}, about x, y and z, or all reversed"
            return
