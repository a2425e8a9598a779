"""The images that a calibration reads, and what their names and headers say of them."""

import glob
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from astropy.io import fits

from calibration import Exposure
from calibration.documents import FORMAT
from ccns_core.errors import InputError, error_context
from ccns_imaging.io import read_image
from ccns_nav import Epoch, NavError
from ccns_nav.epoch import TIME_SCALES

MAX_IMAGES = 10_000
_SUFFIXES = (".fits", ".fit", ".fts", ".fz", ".gz", ".png", ".tif", ".tiff", ".dng", ".jpg", ".jpeg")
_TIME_CARDS = ("TIME-OBS", "TIME_OBS", "UTC-OBS", "UTSTART", "UT-START", "UTC", "UT")
# Other names, and scales within a second of these, which is too little to move a star.
_SCALE_NAMES = {"UT": "UTC", "UT1": "UTC", "GMT": "UTC", "TDT": "TT", "ET": "TT", "TDB": "TT", "IAT": "TAI"}
_MJD_ZERO = datetime(1858, 11, 17)
_JULIAN_DAY_OF_MJD_ZERO = 2_400_000.5
_KINDS = {"bias": "bias|zero|offset", "dark": "dark", "flat": "flat"}


def image_files(places: Iterable[Path] | None) -> list[Path]:
    """Each file, the images in each folder, and the matches of each pattern that a shell left unexpanded."""
    files: list[Path] = []
    for place in places or ():
        if place.is_dir():
            found = [path for path in place.iterdir() if _is_users_image(path)]
        else:
            found = [place] if place.exists() else [Path(name) for name in glob.glob(str(place))]  # noqa: PTH207
        if not found:
            raise InputError(f"{place}: {'holds no images' if place.is_dir() else 'no such file or folder'}")
        files += sorted(found)
    # The same frame twice would pass for a second, independent measurement.
    files = list({path.resolve(): path for path in files}.values())
    if len(files) > MAX_IMAGES:
        raise InputError(f"images: {len(files):,} are given; the limit is {MAX_IMAGES:,}")
    return files


def _is_users_image(path: Path) -> bool:
    """Hidden files are left out, and so are the plot and maps of an earlier calibration."""
    if path.suffix == ".png" and (document := path.with_suffix(".json")).is_file():
        with document.open("rb") as file:
            if FORMAT.encode() in file.read(100):
                return False
    is_maps = path.name.endswith(".maps.fits")
    return path.suffix.lower() in _SUFFIXES and not (path.name.startswith(".") or is_maps)


def card(header: fits.Header, *keys: str) -> object:
    """The value of the first of these cards that has one."""
    return next((header[key] for key in keys if header.get(key) not in (None, "")), None)


def image_date(header: fits.Header, date: str | None) -> Epoch | None:
    """The date that the user gave, else the header's in the time scale of its TIMESYS, else None."""
    if date is not None:
        with error_context("--date"):
            return Epoch.parse(date)
    stated = str(card(header, "TIMESYS") or "UTC").strip().upper().partition("(")[0]
    scale = _SCALE_NAMES.get(stated, stated)
    if scale not in TIME_SCALES:
        raise InputError(f"TIMESYS: {stated!r} is not one of {', '.join(TIME_SCALES)}; give --date")
    for text in _header_dates(header):
        with suppress(NavError):
            return Epoch.parse(text, scale)
    return None


def _header_dates(header: fits.Header) -> Iterator[str]:
    """Each reading of the clock that the header gives: mid-exposure first, and a day with no time last."""
    yield str(card(header, "DATE-AVG"))
    yield _from_julian_day(card(header, "MJD-AVG"), 0.0)
    day = str(card(header, "DATE-OBS", "DATE_OBS")).strip()
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", day):  # The standard until 1999.
        day = f"19{old[3]}-{old[2]}-{old[1]}"
    # Some cameras put midnight in DATE-OBS, beside the true time in another card.
    midnight = re.fullmatch(r"([^:]*?)(?:[T ]00:00:00[.0]*)?", day)
    if not midnight:
        yield day
    for key in _TIME_CARDS:
        yield f"{midnight[1] if midnight else day} {card(header, key)}"
    yield str(card(header, "DATE-BEG"))
    yield _from_julian_day(card(header, "MJD-OBS", "MJD_OBS", "MJD-BEG", "MJD"), 0.0)
    yield _from_julian_day(card(header, "JD", "JD-OBS"), _JULIAN_DAY_OF_MJD_ZERO)
    yield day


def _from_julian_day(value: object, offset: float) -> str:
    try:
        return (_MJD_ZERO + timedelta(days=float(str(value)) - offset)).isoformat()
    except (ValueError, OverflowError):
        return ""


def read_exposure(path: Path, exposure_s: float | None) -> Exposure:
    """A frame for the detector calibration. `exposure_s` serves where the header gives none."""
    image = read_image(path)
    with suppress(ValueError):
        exposure_s = float(str(card(image.header, "EXPTIME", "EXPOSURE")))
    return Exposure(str(path), image.pixels, exposure_s, image.saturation or math.inf)


def frame_kind(path: Path) -> str:
    """Whether a frame is a bias, dark or flat, by its IMAGETYP card, its name or its folder's name."""
    stated = card(read_image(path).header, "IMAGETYP", "OBSTYPE", "FRAMETYP")
    for text in (str(stated), path.name, path.resolve().parent.name):
        kinds = [kind for kind, words in _KINDS.items() if re.search(words, text, re.IGNORECASE)]
        if len(kinds) == 1:
            return kinds[0]
        if kinds:
            break
    raise InputError(
        f"{path}: IMAGETYP: neither this card nor the name marks it as one of bias, dark and flat; "
        "give it with --bias, --dark or --flat"
    )
