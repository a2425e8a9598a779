import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ccns import InputError
from ccns.world.attitude_file import read_attitude
from ccns_imaging.sky import ARCSEC
from ccns_nav import Epoch
from ccns_nav.dynamics.frames import gcrf_from
from ccns_nav.files import parse_aem

EPOCH = Epoch.parse("2022-02-21T00:00:00")
TIMES = np.arange(0.0, 61.0, 2.0)
BETWEEN = np.linspace(0, 60, 83)
BODY_LAST = {"REF_FRAME_A": "ICRF", "REF_FRAME_B": "SC_BODY_1"}
BODY_FIRST = {"REF_FRAME_A": "SC_BODY_1", "REF_FRAME_B": "ICRF"}


def truth(times):
    """`body_from_inertial` of a coning body."""
    return Rotation.from_euler(
        "ZXZ", np.column_stack([times + 170, 20 + 0 * times, -2 * times]), degrees=True
    )


def ccsds_quaternions(b_from_a):
    """The standard's own formula for the quaternion of a frame rotation, with the scalar last."""
    m = b_from_a
    scalar = np.sqrt(1 + np.trace(m, axis1=1, axis2=2)) / 2
    vector = np.column_stack([m[:, 1, 2] - m[:, 2, 1], m[:, 2, 0] - m[:, 0, 2], m[:, 0, 1] - m[:, 1, 0]])
    signs = np.random.default_rng(0).choice([-1, 1], (len(m), 1))
    return signs * np.column_stack([vector / (4 * scalar[:, None]), scalar])


def kvn(values, version="2.0", times=TIMES, **metadata):
    metadata = BODY_LAST | {"TIME_SYSTEM": "UTC", "ATTITUDE_TYPE": "QUATERNION"} | metadata
    dates = [(EPOCH + time).iso(metadata["TIME_SYSTEM"]) for time in times]
    rows = [" ".join([date, *map(str, row)]) for date, row in zip(dates, values, strict=True)]
    lines = [f"{key} = {value}" for key, value in metadata.items()]
    return "\n".join(
        [f"CCSDS_AEM_VERS = {version}", "META_START", *lines, "META_STOP", "DATA_START", *rows, "DATA_STOP\n"]
    )


def xml(quaternions, version="2.0", rates=""):
    states = "".join(
        f"<attitudeState><quaternionEphemeris><EPOCH>{date}</EPOCH><quaternion><QC>{w}</QC><Q1>{x}</Q1>"
        f"<Q2>{y}</Q2><Q3>{z}</Q3></quaternion>{rates}</quaternionEphemeris></attitudeState>"
        for date, (x, y, z, w) in zip(EPOCH.isos(TIMES), quaternions, strict=True)
    )
    metadata = BODY_LAST | {"TIME_SYSTEM": "UTC", "ATTITUDE_TYPE": "QUATERNION"}
    tags = "".join(f"<{key}>{value}</{key}>" for key, value in metadata.items())
    segment = f"<segment><metadata>{tags}</metadata><data>{states}</data></segment>"
    return f'<aem xmlns="urn:ccsds:schema:ndmxml" version="{version}"><body>{segment}</body></aem>'


def table(times, attitudes, column="time_s"):
    rows = [",".join(map(str, [time, *q])) for time, q in zip(times, attitudes.as_quat(), strict=True)]
    return "\n".join([f"{column},qx,qy,qz,qw", *rows])


MATRICES = truth(TIMES).as_matrix()
Q = ccsds_quaternions(MATRICES)
ANGLES = np.column_stack([2 * TIMES, -20 + 0 * TIMES, -TIMES - 170])
FORMS = {
    "version 2": lambda: kvn(Q),
    "scalar first, in TAI": lambda: kvn(
        np.roll(Q, 1, axis=1), "1.0", QUATERNION_TYPE="FIRST", TIME_SYSTEM="TAI"
    ),
    "B2A": lambda: kvn(ccsds_quaternions(MATRICES.mT), "1.0", QUATERNION_TYPE="LAST", ATTITUDE_DIR="B2A"),
    "body first": lambda: kvn(ccsds_quaternions(MATRICES.mT), **BODY_FIRST),
    "body first, B2A": lambda: kvn(Q, "1.0", QUATERNION_TYPE="LAST", ATTITUDE_DIR="B2A", **BODY_FIRST),
    "Euler angles": lambda: kvn(ANGLES, "1.0", ATTITUDE_TYPE="EULER_ANGLE", EULER_ROT_SEQ="313"),
    "Earth-fixed": lambda: kvn(
        ccsds_quaternions(MATRICES @ gcrf_from("ITRF", EPOCH, TIMES)), REF_FRAME_A="ITRF-93"
    ),
    "two segments": lambda: kvn(Q[:16], times=TIMES[:16]) + kvn(Q[15:], times=TIMES[15:]).partition("\n")[2],
    "XML": lambda: xml(Q),
    "XML with Euler rates": lambda: xml(Q, "1.0", "<rotationRates><rotation1>9</rotation1></rotationRates>"),
    "XML after an orbit": lambda: f"<ndm><oem><segment/></oem>{xml(Q)}</ndm>",
    "table": lambda: table(TIMES[::-1], truth(TIMES[::-1])),
    "a row repeated but for rounding": lambda: table([*TIMES, 2 + 4e-16], truth(np.append(TIMES, 2.001))),
    "dated table": lambda: table(EPOCH.isos(TIMES), truth(TIMES), "time_utc"),
}


def read(tmp_path, text, duration_s=60.0):
    (tmp_path / "attitude.txt").write_text(text)
    return read_attitude(tmp_path / "attitude.txt", EPOCH, duration_s)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_attitude(tmp_path, form):
    found = Rotation.from_matrix(read(tmp_path, FORMS[form]())(BETWEEN))
    assert (found * truth(BETWEEN).inv()).magnitude().max() < 0.001 * ARCSEC


def test_beyond_its_ends_the_body_keeps_its_rate(tmp_path):
    def spin(times):
        return Rotation.from_rotvec(np.outer(times, [0.01, 0.02, 0])) * truth(np.zeros(1))

    beyond = np.array([-100.0, 200.0])
    found = Rotation.from_matrix(read(tmp_path, table(TIMES, spin(TIMES)))(beyond))
    assert (found * spin(beyond).inv()).magnitude().max() < 0.01 * ARCSEC


KEYFRAMES = np.array([0.0, 10.0, 12.0, 60.0]), Rotation.from_euler("x", [[0], [0], [1], [1]], degrees=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(TIMES[:20], truth(TIMES[:20])), "covers 38 s from 2022-02-21T00:00:00"),
        (kvn(Q, times=TIMES + 1000), "covers 60 s from 2022-02-21T00:16:40"),
        (kvn(Q, USEABLE_STOP_TIME="2022-02-21T00:00:30"), "covers 30 s from"),
        (table(TIMES[::30], truth(TIMES[::30])), "too sparse: it turns by"),
        (table(*KEYFRAMES), "too sparse: a smooth curve"),
        (table([0, 0, 60], truth(TIMES[:3])), "two attitudes at 0 s"),
        (table([*TIMES, 1e-320], truth(np.append(TIMES, 40))), "two attitudes at 0 s"),
        (
            kvn(Q[:9], times=TIMES[:9]) + kvn(Q[15:], times=TIMES[15:]).partition("\n")[2],
            "gap from 16 s to 30 s",
        ),
        (kvn(Q[:16], times=TIMES[:16]) + kvn(Q[:16], times=TIMES[15:]).partition("\n")[2], "jumps by"),
        (kvn(Q, "1.0"), "QUATERNION_TYPE: missing"),
        (kvn(Q, OBJECT_NAME="A") + kvn(Q, OBJECT_NAME="B").partition("\n")[2], "attitudes of 2 objects"),
        (kvn(Q, REF_FRAME_A="TOE"), "TOE names the axes of some date"),
        (kvn(Q, "3.0"), "CCSDS_AEM_VERS"),
        (kvn(2 * Q), "not a unit quaternion"),
        (kvn(Q[:, :3]), "expected 4 numbers"),
        (kvn(Q, REF_FRAME_A="LVLH"), "LVLH is not one of"),
        (kvn(Q, ATTITUDE_TYPE="SPIN"), "ATTITUDE_TYPE: SPIN"),
        (kvn(Q)[:-40], "cut short"),
        (xml(Q)[:-40], "not valid XML"),
        ("CCSDS_OEM_VERS = 2.0", "OEM message"),
        ("time_s,qx,qy,qz,qw\n0,0,0,0,1\n60,0,0,,1", "line 3: qx, qy, qz, qw"),
        ("t,qx,qy,qz,qw\n0,0,0,0,1", "time_s or a time_utc"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"attitude\.txt: .*{message}"):
        read(tmp_path, text)


def test_the_published_examples_are_read_and_their_forms_agree(reference):
    attitudes = {}
    for path in sorted((reference / "attitude").iterdir()):
        for segment in parse_aem(path.read_text()):
            if not (kind := segment.metadata["ATTITUDE_TYPE"]).startswith("SPIN"):
                attitudes[path.stem[-2:], kind] = segment.body_from_inertial(EPOCH, segment.times(EPOCH))
    assert {name for name, _ in attitudes} == {"01", "04", "09", "11", "14"}
    # Example 14 gives one spinning body both ways.
    difference = attitudes["14", "QUATERNION/ANGVEL"] * attitudes["14", "EULER_ANGLE/ANGVEL"].inv()
    assert difference.magnitude().max() < ARCSEC


@pytest.mark.fuzz
def test_any_damage_gives_an_attitude_or_a_named_error(fuzz):
    forms = {
        "a.aem": "two segments",
        "b.aem": "Euler angles",
        "a.xml": "XML",
        "a.csv": "table",
        "b.csv": "dated table",
    }

    def flown(path):
        assert np.isfinite(read_attitude(path, EPOCH, 60.0)(np.linspace(-100, 200, 31))).all()

    fuzz(flown, {name: FORMS[form]().encode() for name, form in forms.items()})
