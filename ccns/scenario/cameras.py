"""Settings of the cameras. Every flaw is off by default."""

import math
from collections.abc import Collection, Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, ValidationError, model_validator

from ccns.scenario.section import FileName, Section, setting

MAX_SENSORS = 256
_MAX_SIDE_PX = 16384
_WIDEST_PINHOLE_DEG = 120
_LONGEST_EXPOSURE_S = 3600
_AGREEMENT = 1e-3  # relative: a value that was rounded to four digits is no conflict
_RIVALS = (("quantum_efficiency", "quantum_efficiency_file"), ("bandwidth_nm", "filter", "filter_file"))


class SensorSection(Section):
    """One camera of the array (the paper's Table 2)."""

    width_px: int = setting(1024, "Columns.", ge=16, le=_MAX_SIDE_PX)
    height_px: int = setting(1024, "Rows.", ge=16, le=_MAX_SIDE_PX)
    fov_deg: float = setting(
        30.0, "Field of view across the width; at most 120 for a pinhole.", ge=0.01, le=240
    )
    aperture_m: float = setting(0.2, "Diameter of the entrance pupil.", gt=0, le=100)
    pixel_um: float = setting(0.0, "Pixel pitch; 0 if not given.", ge=0, le=1000)
    focal_length_mm: float = setting(
        0.0, "With pixel_um, stands in for fov_deg; 0 if not given.", ge=0, le=1e6
    )
    f_number: float = setting(
        0.0, "With the focal length, stands in for aperture_m; 0 if not given.", ge=0, le=1000
    )
    projection: Literal["pinhole", "fisheye"] = setting(
        "pinhole", "A direction at θ from the axis falls at f tan θ, or at f θ."
    )
    transmittance: float = setting(0.56, "Transmittance of the optics.", gt=0, le=1)
    fill_factor: float = setting(0.44, "Sensitive part of a pixel's area.", ge=0.01, le=1)
    quantum_efficiency: float = setting(0.66, "Electrons per photon.", gt=0, le=1)
    quantum_efficiency_file: FileName = setting("", "In its place, a table: wavelength in nm, and 0 to 1.")
    bandwidth_nm: float = setting(88.0, "Width of the filter, about beacon.wavelength_nm.", gt=0, le=10_000)
    filter: str = setting(
        "", 'In its place, a speclite filter such as "bessell-V", or "none".', max_length=99
    )
    filter_file: FileName = setting("", "Or a table: wavelength in nm, and transmission from 0 to 1.")
    exposure_s: float = setting(0.02, "Exposure; at most the frame period.", ge=1e-5, le=_LONGEST_EXPOSURE_S)
    frame_rate_hz: float = setting(50.0, "Frames per second.", ge=1e-4, le=1000)
    rig_file: FileName = setting(
        "", "A rig, calibration or OpenCV camera file to simulate. A single camera fills the array."
    )

    @model_validator(mode="wrap")
    @classmethod
    def _from_data_sheet(cls, content: Any, check: ModelWrapValidatorHandler[Self]) -> Self:
        """Fill in `fov_deg` and `aperture_m` from what stands in for them."""
        sensor = check(content)
        implied = sensor.implied()
        for key, value in implied.items():
            given = getattr(sensor, key)
            if key in sensor.model_fields_set and not math.isclose(given, value, rel_tol=_AGREEMENT):
                others = "pixel_um and focal_length_mm" if key == "fov_deg" else "focal length and f_number"
                raise ValueError(f"{key} = {given:g} conflicts with {others}, giving {value:.5g}; delete one")
        if implied and isinstance(content, dict):
            try:
                sensor = check(content | implied)
            except ValidationError as error:
                key = str(error.errors()[0]["loc"][0])
                raise ValueError(
                    f"the pixel and lens give {key} = {implied[key]:.3g}: out of range"
                ) from None
        if sensor.projection == "pinhole" and sensor.fov_deg > _WIDEST_PINHOLE_DEG:
            raise ValueError(
                f'fov_deg = {sensor.fov_deg:g} is over {_WIDEST_PINHOLE_DEG}: needs projection = "fisheye"'
            )
        return sensor

    def implied(self) -> dict[str, float]:
        """The settings that follow from others, with their values."""
        implied = {}
        is_fisheye = self.projection == "fisheye"
        half_width_mm = self.width_px * self.pixel_um / 2000
        focal_mm = self.focal_length_mm
        if focal_mm and half_width_mm:
            ratio = half_width_mm / focal_mm
            implied["fov_deg"] = math.degrees(2 * (ratio if is_fisheye else math.atan(ratio)))
        elif half_width_mm:
            half_angle = math.radians(self.fov_deg) / 2
            focal_mm = half_width_mm / (half_angle if is_fisheye else math.tan(half_angle))
        if focal_mm and self.f_number:
            implied["aperture_m"] = focal_mm / self.f_number / 1000
        given = [key for key in ("pixel_um", "focal_length_mm", "f_number") if getattr(self, key)]
        if len(given) == 1:
            partner = "pixel_um" if given == ["focal_length_mm"] else "focal_length_mm"
            raise ValueError(f"{given[0]} has no effect alone: give {partner} too")
        return implied

    @classmethod
    def make_way(cls, content: dict[str, Any], keys: Collection[str]) -> None:
        """A new field, aperture, efficiency or filter replaces what stood in for it."""
        for rivals in _RIVALS:
            if any(content[key] for key in rivals if key in keys):
                for key in set(rivals) - set(keys):
                    content.pop(key, None)
        if "fov_deg" in keys and content.get("pixel_um") and "focal_length_mm" not in keys:
            content["focal_length_mm"] = 0.0
        if "aperture_m" in keys and "f_number" not in keys:
            content["f_number"] = 0.0
        sheet = [key for key in ("pixel_um", "focal_length_mm", "f_number") if content.get(key)]
        if len(sheet) == 1 and sheet[0] not in keys and {"fov_deg", "aperture_m"} & set(keys):
            content[sheet.pop()] = 0.0
        if "pixel_um" in sheet and "focal_length_mm" in sheet and "fov_deg" not in keys:
            content.pop("fov_deg", None)
        if "f_number" in sheet and "aperture_m" not in keys:
            content.pop("aperture_m", None)

    def _conflicts(self) -> Iterator[str]:
        defaults = type(self).model_fields
        for rivals in _RIVALS:
            if len(given := [name for name in rivals if getattr(self, name) != defaults[name].default]) > 1:
                yield f"{' and '.join(given)} stand in for each other; give one"
        if self.filter.lower() == "none" and not self.quantum_efficiency_file:
            yield 'filter = "none" needs a quantum_efficiency_file, to say where the band ends'
        if self.exposure_s * self.frame_rate_hz > 1 + 1e-9:
            yield (
                f"exposure_s = {self.exposure_s:g} is longer than the {1 / self.frame_rate_hz:g} s "
                f"between frames at frame_rate_hz = {self.frame_rate_hz:g}; lower that too"
            )


class RingCamera(Section):
    """What one ring's cameras have in place of [sensor]'s values and `optics.psf_sigma_px`; 0 for none."""

    width_px: int = Field(0, ge=0)
    height_px: int = Field(0, ge=0)
    fov_deg: float = Field(0.0, ge=0)
    aperture_m: float = Field(0.0, ge=0)
    pixel_um: float = Field(0.0, ge=0)
    focal_length_mm: float = Field(0.0, ge=0)
    f_number: float = Field(0.0, ge=0)
    psf_sigma_px: float = Field(0.0, ge=0)

    def settings(self) -> dict[str, float]:
        """The changes to a scenario that make this its camera."""
        return {f"{'optics' if key == 'psf_sigma_px' else 'sensor'}.{key}": v for key, v in self if v}


class ArraySection(Section):
    """Rings of evenly spaced sensors about the array's axis."""

    ring_counts: list[Annotated[int, Field(ge=1)]] = setting(
        [1, 8, 12], "Sensors in each ring.", min_length=1
    )
    ring_tilts_deg: list[Annotated[float, Field(ge=0, le=180)]] = setting(
        [0.0, 30.0, 60.0], "Tilt of each ring from the axis."
    )
    ring_azimuths_deg: list[float] = setting(
        [],
        "Azimuth of each ring's first sensor, from the body's x towards its y; empty for 0. Rings of one "
        "place cameras one by one.",
    )
    ring_cameras: list[RingCamera] = setting(
        [],
        "For each ring, how its cameras differ: {} or any of {width_px, height_px, fov_deg, aperture_m, "
        "pixel_um, focal_length_mm, f_number, psf_sigma_px}. Empty if all are alike.",
    )
    field_deg: float = setting(150.0, "The cone that studies without frames take as seen.", gt=0, le=360)

    def _conflicts(self) -> Iterator[str]:
        for name in ("ring_tilts_deg", "ring_azimuths_deg", "ring_cameras"):
            if (given := len(getattr(self, name))) != len(self.ring_counts) and (given or "tilts" in name):
                yield f"ring_counts has {len(self.ring_counts)} rings, {name} {given}"
        if sum(self.ring_counts) > MAX_SENSORS:
            yield f"ring_counts: {sum(self.ring_counts)} sensors; the limit is {MAX_SENSORS}"


class OpticsSection(Section):
    """The lens."""

    psf: Literal["gaussian", "moffat", "airy", "file"] = setting("gaussian", "Shape of a point's image.")
    psf_sigma_px: float = setting(
        0.6, "Sigma of the Gaussian; Moffat and in-focus Airy take the same FWHM.", ge=0.15, le=20
    )
    moffat_beta: float = setting(3.0, "Moffat exponent; lower has stronger wings.", ge=1.5, le=100)
    defocus_waves: float = setting(0.0, "Airy defocus: path error at the pupil's edge.", ge=0, le=5)
    psf_file: FileName = setting("", "A FITS image of the PSF before pixels blur it, centred on its middle.")
    psf_oversampling: float = setting(1.0, "Samples of that image per pixel.", ge=0.1, le=100)
    psf_grid: list[Annotated[int, Field(ge=1, le=16)]] = setting(
        [1, 1],
        "Columns and rows of tiles, if that file is a cube with an image for each.",
        min_length=2,
        max_length=2,
    )
    ellipticity: float = setting(0.0, "1 - minor axis / major axis, at equal area.", ge=0, le=0.8)
    ellipticity_angle_deg: float = setting(0.0, "Direction of the major axis, from +x towards +y.")
    corner_growth: float = setting(0.0, "Fraction by which the PSF is wider in the corners.", ge=0, le=2)
    coma_px: float = setting(
        0.0, "Length of the coma's flare in the corners; outward if positive.", ge=-50, le=50
    )
    distortion: list[Annotated[float, Field(ge=-100, le=100)]] = setting(
        [0.0] * 5, "OpenCV's k1, k2, p1, p2, k3; for a fisheye, k1, k2, k3, k4.", min_length=4, max_length=5
    )
    vignetting: float = setting(0.0, "Fraction of the light lost in the corners.", ge=0, le=1)

    def _conflicts(self) -> Iterator[str]:
        if (self.psf == "file") != bool(self.psf_file):
            yield 'psf = "file" and psf_file go together'
        if self.psf_grid != [1, 1] and not self.psf_file:
            yield "psf_grid needs a psf_file"
        if self.psf_grid != [1, 1] and (self.ellipticity or self.corner_growth or self.coma_px):
            yield "psf_grid gives the whole shape: set ellipticity, corner_growth and coma_px to 0"
        if self.defocus_waves and self.psf != "airy":
            yield 'defocus_waves needs psf = "airy"'


class DetectorSection(Section):
    """From light to counts."""

    dark_e_per_s: float = setting(3.5, "Dark current of a pixel.", ge=0, le=1e9)
    read_noise_e: float = setting(6.0, "Read noise, RMS.", ge=0, le=1e4)
    full_well_e: float = setting(100_000.0, "The most charge that a pixel holds.", ge=100, le=1e7)
    gain_e_per_adu: float = setting(1.0, "Electrons per count.", ge=0.01, le=1e4)
    bias_adu: float = setting(100.0, "Counts of an empty pixel.", ge=0)
    bits: int = setting(16, "Depth of the converter.", ge=4, le=16)
    prnu: float = setting(0.0, "Relative RMS spread of the pixels' response.", ge=0, le=0.25)
    dsnu: float = setting(0.0, "Relative RMS spread of the pixels' dark current.", ge=0, le=1)
    hot_pixel_fraction: float = setting(0.0, "Fraction of pixels that are hot.", ge=0, le=0.5)
    hot_pixel_e_per_s: float = setting(10_000.0, "Mean extra dark current of a hot pixel.", ge=0, le=1e10)
    dead_pixel_fraction: float = setting(0.0, "Fraction of pixels that collect nothing.", ge=0, le=0.5)
    column_pattern_e: float = setting(0.0, "Fixed offset of each column, RMS.", ge=0, le=1e4)
    subpixel_fill: bool = setting(False, "Only a central square of area sensor.fill_factor collects light.")
    nonlinearity: float = setting(0.0, "Fraction by which the signal falls short at full well.", ge=0, le=0.5)
    blooming: float = setting(0.0, "Fraction of the excess charge that spills along the column.", ge=0, le=1)
    blooming_reach_px: int = setting(32, "The farthest that spilt charge travels.", ge=1, le=1024)
    cosmic_rays_per_s: float = setting(0.0, "Particle hits on each sensor.", ge=0, le=1e5)
    cosmic_ray_e: float = setting(1000.0, "Charge that a hit leaves per pixel of its path.", ge=0, le=1e8)
    dark_file: FileName = setting("", "A measured dark frame or dark current map, in place of dark_e_per_s.")
    flat_file: FileName = setting("", "A measured flat field, less its bias. Its median counts as 1.")
    hot_pixel_file: FileName = setting("", "Hot pixels: an image that is 0 elsewhere, or a table of x and y.")
    colour_filter: Literal["none", "rggb", "bggr", "grbg", "gbrg"] = setting(
        "none", "A Bayer mosaic, by the first two pixels of row 0 and of row 1."
    )
    colour_filter_files: list[FileName] = setting(
        [], "Its red, green and blue transmission curves; empty for generic dyes."
    )

    def _conflicts(self) -> Iterator[str]:
        if self.bias_adu >= 2**self.bits - 1:
            yield f"bias_adu = {self.bias_adu:g} fills the range of bits = {self.bits}"
        if len(self.colour_filter_files) not in (0, 3):
            yield "colour_filter_files: needs three files: red, green and blue"


class MotionSection(Section):
    """Movement during an exposure."""

    smear: bool = setting(True, "Draw each source along its path; if false, as a point at its mean place.")
    slew_deg_per_s: float = setting(0.0, "Turn rate about a random axis, in sets of pointings.", ge=0, le=20)
    track_deg_per_s: float = setting(0.0, "Follow a target of this rate, in sets of pointings.", ge=0, le=20)
    jitter_arcsec: float = setting(0.0, "Vibration of the whole array, RMS per axis.", ge=0, le=3600)
    jitter_hz: float = setting(5.0, "Its frequency; it spans half to twice this.", ge=0.001, le=500)
    line_time_us: float = setting(0.0, "Rolling shutter: delay from one row to the next.", ge=0, le=1000)


class RigErrorSection(Section):
    """How the true cameras differ from what the receiver is told. Each sensor draws its own."""

    mounting_arcsec: float = setting(0.0, "Mounting error, RMS per axis.", ge=0, le=36_000)
    focal_percent: float = setting(0.0, "Focal length error, RMS.", ge=0, le=10)
    principal_point_px: float = setting(0.0, "Principal point error, RMS per axis.", ge=0, le=100)
    unknown_distortion: float = setting(0.0, "The part of the distortion that it is not told.", ge=0, le=1)
    thermal_arcsec: float = setting(
        0.0, "Swing of each mounting at the orbit's period, RMS per axis.", ge=0, le=3600
    )
    trigger_offset_ms: float = setting(
        0.0, "Constant delay of each sensor's exposures, RMS. Its time tags show it.", ge=0, le=100
    )
    late_sensors: list[Annotated[int, Field(ge=0)]] = setting(
        [], "Sensors that are one frame period later still."
    )


class GyroSection(Section):
    """A rate gyro along the body's axes, read once in each frame period."""

    enabled: bool = setting(False, "Give the receiver its readings.")
    random_walk_deg_per_sqrt_h: float = setting(0.01, "Angle random walk, per axis.", ge=0, le=100)
    bias_deg_per_h: float = setting(0.1, "Constant bias, RMS per axis.", ge=0, le=3600)
