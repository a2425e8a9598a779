import json

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers

import ccns_nav as nav

# The first case of Vallado et al., "Revisiting Spacetrack Report #3", with its TEME position after 6 h.
LINES = """1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753
2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667
"""
AFTER_6_H_KM = [-7154.03120202, -3783.17682504, -3536.19412294]
OMM = {
    "OBJECT_NAME": "VANGUARD 1",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": 10.82419157,
    "ECCENTRICITY": 0.1859667,
    "INCLINATION": 34.2682,
    "RA_OF_ASC_NODE": 348.7242,
    "ARG_OF_PERICENTER": 331.7664,
    "MEAN_ANOMALY": 19.3264,
    "NORAD_CAT_ID": 5,
    "BSTAR": 2.8098e-5,
}
EPOCH = nav.Epoch.parse(OMM["EPOCH"])
TAGS = "".join(f"<{key}>{value}</{key}>" for key, value in OMM.items())
FORMS = {
    "two lines": LINES,
    "three lines": "0 VANGUARD 1\r\n" + LINES,
    "from a web page": LINES.replace(" ", "\N{NO-BREAK SPACE}"),
    "from a data frame": json.dumps(OMM | {"EPHEMERIS_TYPE": 0.0, "NORAD_CAT_ID": 5.0}),
    "kvn": "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {value}\n" for key, value in OMM.items()),
    "xml": f"<ndm><omm><body><segment><data>{TAGS}</data></segment></body></omm></ndm>",
    "json": json.dumps([{key: str(value) for key, value in OMM.items()}]),
    "csv": ",".join(OMM) + "\n" + ",".join(map(str, OMM.values())),
    "decimal commas": ";".join(OMM) + "\n" + ";".join(map(str, OMM.values())).replace(".", ","),
}


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "sets").write_text(content if isinstance(content, str) else json.dumps(content))
        return tmp_path / "sets"

    return saved


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_published_position(saved, form):
    found = nav.read_trajectory(saved(FORMS[form]))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        when = Time((EPOCH + 21600).iso())
        place = coordinates.TEME(coordinates.CartesianRepresentation(AFTER_6_H_KM * units.km), obstime=when)
        expected = place.transform_to(coordinates.GCRS(obstime=when)).cartesian.xyz.to_value("m")
    assert found.epoch == EPOCH
    assert np.linalg.norm(found.states(21600.0)[:3] - expected) < 0.05


def test_a_catalogue_with_shared_names_a_history_and_a_decayed_object(saved, caplog):
    later = OMM | {"EPOCH": "2000-06-30T00:00:00"}
    decayed = OMM | {
        "OBJECT_NAME": "LOW",
        "NORAD_CAT_ID": 7,
        "MEAN_MOTION": 16.3,
        "ECCENTRICITY": 0,
        "BSTAR": 0.1,
    }
    start = nav.Epoch.parse(later["EPOCH"])
    expected = nav.read_trajectory(saved(later)).states(300.0)
    path = saved([OMM, later, OMM | {"NORAD_CAT_ID": 6}, decayed])
    found = nav.read_constellation(path, start, 600)
    assert found.names == ["VANGUARD 1 (5)", "VANGUARD 1 (6)"]
    assert caplog.messages[-1].endswith(": LOW")
    assert np.allclose(found.states(300.0)[0], expected, rtol=0, atol=1e-3)
    assert nav.read_trajectory(path, "00006").name == "VANGUARD 1 (6)"


@pytest.mark.parametrize("name", ["100005", "A0005", "a0005"])
def test_an_alpha_5_number_is_picked_in_either_form(saved, name):
    path = saved(f"0 FIRST\n{LINES.replace('00005', 'A0005')}0 SECOND\n{LINES}")
    assert nav.read_trajectory(path, name).name == "FIRST"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LINES.replace("34.2682", "34.2683"), "checksum 7, but adds up to 8"),
        (LINES[:90], "expected its line 2"),
        (OMM | {"MEAN_ELEMENT_THEORY": "DSST"}, "MEAN_ELEMENT_THEORY: DSST"),
        (OMM | {"EPHEMERIS_TYPE": 4}, "EPHEMERIS_TYPE: 4"),
        (OMM | {"REF_FRAME": "EME2000"}, "in TEME, not EME2000"),
        (OMM | {"ECCENTRICITY": 1.2}, "ECCENTRICITY: '1.2'"),
        (OMM | {"BSTAR": None}, "BSTAR: missing"),
    ],
)
def test_elements_that_sgp4_would_misread_are_refused(saved, content, cause):
    with pytest.raises(nav.NavError, match=f"sets: .*{cause}"):
        nav.read_trajectory(saved(content))


def test_the_standards_examples_agree(reference):
    kvn, xml = (nav.read_trajectory(path).states(3600.0) for path in sorted(reference.glob("ccsds/OMM*")))
    assert np.array_equal(kvn, xml)
    assert np.linalg.norm(kvn[:3]) == pytest.approx(42_164e3, rel=1e-3)
