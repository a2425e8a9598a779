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


@pytest.mark.parametrize("text", ["21 Foo 2022", "Feb Mar 2022", "31.02.2022", "13/13/2022", "21/02/22"])
def test_what_is_no_date_is_refused(text):
    with pytest.raises(NavError, match=text):
        Epoch.parse(text)
