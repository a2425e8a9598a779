import pytest
from astropy.io import fits
from astropy.time import Time

from ccns.studies.calibrating.inputs import image_date
from ccns_core.errors import InputError
from ccns_nav import Epoch

WHEN = Time("1998-02-21T00:47:00", scale="utc")
DAY = {"DATE-OBS": "1998-02-21"}
HEADERS = [
    DAY | {"TIME-OBS": "00:47:00"},
    DAY | {"TIME-OBS": WHEN.tt.isot[11:], "TIMESYS": "TT"},
    DAY | {"MJD-OBS": WHEN.mjd},
    {"DATE-OBS": "21/02/98", "UT": " 0:47:00.0", "TIMESYS": "UT"},
    {"DATE-OBS": "1998-02-21T00:00:00.000", "TIME-OBS": "00:47:00"},
    {"DATE-OBS": WHEN.tai.isot, "TIME-OBS": "19:47:00", "TIMESYS": "tai"},
    {"DATE-OBS": "1998-02-21T00:46:00", "MJD-AVG": WHEN.mjd},
    {"DATE-OBS": "unknown", "MJD-OBS": WHEN.tt.mjd, "TIMESYS": "TT(TAI)"},
    {"DATE-BEG": WHEN.isot},
    {"JD": WHEN.jd},
]


@pytest.mark.parametrize("cards", HEADERS, ids=lambda cards: " ".join(cards))
def test_every_way_of_dating_a_header_gives_one_instant(cards):
    assert image_date(fits.Header(cards), None) - Epoch.parse(WHEN.isot) == pytest.approx(0, abs=1e-4)


def test_a_header_with_no_date_or_an_unknown_scale():
    assert image_date(fits.Header({"TIME-OBS": "00:47:00", "MJD-OBS": 1e30}), None) is None
    with pytest.raises(InputError, match=r"TIMESYS: 'LOCAL'.*--date"):
        image_date(fits.Header(DAY | {"TIMESYS": "LOCAL"}), None)
