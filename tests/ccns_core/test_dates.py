from datetime import datetime, timedelta

import numpy as np
import pytest

from ccns_nav import Epoch, NavError

FORMS = ["%d %b %Y %H:%M:%S", "%B %d, %Y, %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%d.%m.%Y %H:%M:%S"]
SLASHED = ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]


@pytest.mark.parametrize("form", FORMS + SLASHED)
def test_a_date_is_read_rightly_or_called_ambiguous(form):
    for seconds in np.random.default_rng(0).integers(0, 10**9, 200).tolist():
        moment = datetime(2000, 1, 1) + timedelta(seconds=seconds)
        if form in SLASHED and moment.month != moment.day <= 12:
            with pytest.raises(NavError, match="day or its month first"):
                Epoch.parse(moment.strftime(form))
        else:
            assert Epoch.parse(moment.strftime(form)) == Epoch.parse(moment.isoformat())


@pytest.mark.parametrize(
    "text", ["21 Foo 2022", "Feb Mar 2022", "31.02.2022", "13/13/2022", "21/02/22", "Mon Feb 2022"]
)
def test_what_is_no_date_is_refused(text):
    with pytest.raises(NavError, match=text):
        Epoch.parse(text)


@pytest.mark.parametrize(
    ("text", "iso"),
    [
        ("31 Dec 2016 23:59:60.25", "2016-12-31T23:59:60.250000"),
        ("12/31/2016 11:59:60 PM", "2016-12-31T23:59:60.000000"),
        ("2022-02-03 1:30 PM", "2022-02-03T13:30:00.000000"),
        ("01.02.2022 03:00:00,5 +03:00", "2022-02-01T00:00:00.500000"),
        ("Sept 3, 2022", "2022-09-03T00:00:00.000000"),
    ],
)
def test_leap_seconds_fractions_and_zones_survive(text, iso):
    assert Epoch.parse(text).iso() == iso
