"""The FITS cards of a rendered frame."""

import re
from datetime import date

from ccns.sets.recipe import PlannedImage
from ccns_imaging.io import Card, wcs_values

_MJD_ZERO = date(1858, 11, 17)


def frame_cards(planned: PlannedImage, with_wcs: bool) -> list[Card]:
    """Times as the receiver's clock reads them, the signal chain, and the true pointing if `with_wcs`."""
    renderer, readout = planned.renderer, planned.renderer.rig.readout
    middle = planned.epoch + planned.tag_s
    start_text = (middle - readout.exposure_s / 2).iso()
    middle_text = middle.iso()
    cards: list[Card] = [
        ("CREATOR", "ccns", "a simulated frame"),
        ("OBJECT", header_text(planned.scenario.run.name)),
        ("SENSOR", planned.sensor, "index in the rig"),
        ("FRAME", planned.frame, "index in the set"),
        ("TIMESYS", "UTC", "as the receiver's clock reads it"),
        ("DATE-OBS", start_text, "start of the centre row's exposure"),
        ("MJD-OBS", _modified_julian_date(start_text)),
        ("DATE-AVG", middle_text, "its middle: the time tag"),
        ("MJD-AVG", _modified_julian_date(middle_text)),
        ("EXPTIME", readout.exposure_s, "[s]"),
        ("LINETIME", readout.line_time_s, "[s] delay from one row to the next"),
        ("BUNIT", "adu"),
        ("GAIN", readout.gain_e_per_adu, "[e-/ADU]"),
        ("RDNOISE", readout.read_noise_e, "[e-]"),
        ("BIASLVL", readout.bias_adu, "[ADU] counts of an empty pixel"),
        ("SATURATE", readout.saturation_adu, "[ADU]"),
    ]
    if (mosaic := planned.scenario.detector.colour_filter) != "none":
        cards.append(("BAYERPAT", mosaic.upper(), "from the first pixel of the first row"))
    velocity = renderer.velocity(planned.renderer_frame)
    if not planned.is_in_orbit:  # A sequence's velocity would give away the orbit that a receiver must find.
        for axis, speed in zip("XYZ", velocity.tolist(), strict=True):
            cards.append((f"OBSVEL-{axis}", round(speed, 2) + 0.0, "[m/s] barycentric, in ICRS axes"))
    if with_wcs:
        attitude = renderer.sensor_from_inertial(planned.sensor, planned.renderer_frame)
        cards += wcs_values(planned.camera, attitude, velocity).items()
    return cards


def header_text(text: str) -> str:
    """Any text as a FITS string that reads back as text, with Python's escapes for what FITS cannot hold.

    Besides all that is not printable ASCII, these are escaped: the quote, which readers mistake at
    the joins of a long string; `&`, the mark of such a join; a final space, which FITS drops; and
    the colon of "name: 3", which astropy would read as a number.
    """
    printable = text.encode("unicode_escape").decode()
    return re.sub(r"['&]| $|:(?= *[-+.\d])(?= )", lambda match: f"\\x{ord(match[0]):02x}", printable)


def _modified_julian_date(iso: str) -> float:
    day, _, clock = iso.partition("T")
    hours, minutes, seconds = map(float, clock.split(":"))
    return (date.fromisoformat(day) - _MJD_ZERO).days + (hours * 3600 + minutes * 60 + seconds) / 86400
