import gzip
import logging
import re

import ccsds_ndm
import ncompress
import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers

import ccns_nav as nav
from ccns_nav.dynamics.engine import engine, engine_epoch
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.errors import notify_once

EPOCH = nav.Epoch.parse("2016-12-29T23:50:00.000001")
TIMES = np.arange(0, 1201.0, 60)
BETWEEN = np.arange(0, 1200.0, 7)
FORCES = nav.ForceModel(20, drag=False)


@pytest.fixture(scope="module")
def truth():
    return nav.propagate(EPOCH, nav.state_from_elements(6878e3, 0.001, 0.9, 1.0, 0.0, 0.8), 1800, FORCES)


def in_frame(trajectory, times, frame):
    """By brahe, which the reader does not use for this."""
    states = trajectory.states(times)
    if frame == "EME2000":
        return np.array([engine().state_gcrf_to_eme2000(state) for state in states])
    if frame == "GCRF":
        return states
    convert = engine().state_gcrf_to_tod if frame == "TOD" else engine().state_gcrf_to_itrf
    return np.array(
        [convert(engine_epoch(trajectory.epoch + t), x) for t, x in zip(times, states, strict=True)]
    )


def segment(trajectory, times=TIMES, frame="GCRF", scale="UTC", name="SAT", extra=""):
    labels = [(trajectory.epoch + time).iso(scale) for time in times]
    states = in_frame(trajectory, times, frame) / 1e3
    rows = "".join(f"{t} {' '.join(f'{v:.10f}' for v in x)}\n" for t, x in zip(labels, states, strict=True))
    return (
        f"META_START\nOBJECT_NAME = {name}\nOBJECT_ID = 1\nCENTER_NAME = EARTH\nREF_FRAME = {frame}\n"
        f"TIME_SYSTEM = {scale}\nSTART_TIME = {labels[0]}\n{extra}STOP_TIME = {labels[-1]}\nMETA_STOP\n{rows}"
    )


def oem(*segments):
    return "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = 2020-01-01T00:00:00\nORIGINATOR = TEST\n" + "".join(
        segments
    )


def sp3(trajectory, scale="GPS", velocity_unit=0.1, missing=()):
    lines = [f"#dV2016 12 29 23 50  0.00000000{len(TIMES):8} ORBIT IGS14 FIT TEST", f"%c L  cc {scale} ccc"]
    for k, (time, state) in enumerate(zip(TIMES, in_frame(trajectory, TIMES, "ITRF"), strict=True)):
        lines.append("*  " + re.sub("[-T:]", " ", (trajectory.epoch + time).iso(scale)))
        lines.append("PL01" + "".join(f"{v / 1e3 * (k not in missing):14.7f}" for v in state[:3]))
        if velocity_unit:
            lines.append("VL01" + "".join(f"{v / velocity_unit:14.7f}" for v in state[3:]))
    return "\n".join([*lines, "EOF", ""])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", reader=nav.read_trajectory, *arguments):
        (tmp_path / "orbit").write_bytes(text.encode(encoding))
        return reader(tmp_path / "orbit", *arguments)

    return read


def assert_same(found, truth, times=BETWEEN, metres=0.03):
    assert found.epoch == truth.epoch
    error = np.abs(found.states(times) - truth.states(times))
    assert error[:, :3].max() < metres
    assert error[:, 3:].max() < metres / 10


@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT", "GPS"])
@pytest.mark.parametrize("frame", ["GCRF", "EME2000", "TOD", "ITRF2014"])
def test_one_orbit_in_every_frame_and_time_scale(read, truth, frame, scale):
    assert_same(read(oem(segment(truth, frame=frame, scale=scale))), truth)


def test_xml_and_untidy_kvn(read, truth):
    text = oem(segment(truth))
    assert_same(read(ccsds_ndm.from_str(text).to_str("xml"), "utf-16"), truth)
    assert_same(read("\n" + text.lower().replace("\n", " \r\n\t").replace(" = ", "\t=")), truth)
    assert_same(read(text.replace("CREATION", "COMMENT Orléans\nCREATION"), "cp1252"), truth)


def test_xml_with_a_namespace_or_with_several_messages(read, truth):
    def message(text):
        return ccsds_ndm.from_str(text).to_str("xml").partition("?>")[2]

    first = message(oem(segment(truth)))
    qualified = re.sub(r"<(/?)", r"<\1n:", first).replace("<n:oem ", '<n:oem xmlns:n="urn:ccsds" ')
    assert_same(read(qualified), truth)
    angles = message(nav.format_tdm(EPOCH, [0], [1], [[1, 0, 0]], name="SAT"))
    others = first.replace(">SAT<", ">B<") + first.replace("<OBJECT_ID>1", "<OBJECT_ID>2")
    found = read(f"<ndm>{angles}{first}{others}</ndm>", "utf-8", nav.read_constellation, EPOCH, 600)
    assert found.names == ["SAT (1)", "B", "SAT (2)"]


def test_kvn_messages_one_after_another(read, truth):
    assert_same(read(oem(segment(truth, TIMES[:11])) + "\n" + oem(segment(truth, TIMES[10:]))), truth)


@pytest.mark.parametrize("scale", ["GPS", "UTC", "TAI"])
@pytest.mark.parametrize("velocity_unit", [0.1, 1.0, None])
def test_sp3_with_touching_fields_and_any_velocity_unit(read, truth, scale, velocity_unit):
    text = sp3(truth, scale, velocity_unit, missing=[9])
    assert velocity_unit != 0.1 or re.search(r"\d-\d", text)
    assert_same(read(text), truth)


def test_a_velocity_jump_between_segments_is_kept(read, truth):
    after = nav.propagate(EPOCH, truth.states(600.0) + np.array([0, 0, 0, 5, 0, 0]), 600, FORCES, start_s=600)
    found = read(oem(segment(truth, TIMES[:11]), segment(after, TIMES[10:], "EME2000")))
    assert_same(found, truth, np.linspace(540, 599.999))
    assert_same(found, after, np.linspace(600, 660))


def test_only_the_useable_span_is_used(read, truth):
    limits = "USEABLE_START_TIME = {}\nUSEABLE_STOP_TIME = {}\n".format(*EPOCH.isos([90, 1000]))
    found = read(oem(segment(truth, extra=limits)))
    assert (found.epoch - EPOCH, found.end_s) == (90, pytest.approx(910))
    assert np.allclose(found.states(0.0), truth.states(90.0), rtol=0, atol=0.01)


def test_a_gap_is_not_bridged(read, truth):
    found = read(oem(segment(truth, np.r_[0:301:60, 1500:1801:60].astype(float))))
    assert found.covers(0, 300)
    assert not found.covers(0, 1800)
    with pytest.raises(nav.NavError, match="has a gap there"):
        found.states(900.0)


def test_a_constellation_keeps_the_satellites_that_cover_the_arc(read, truth, caplog):
    notify_once.cache_clear()
    text = oem(segment(truth, name="A"), segment(truth, TIMES[:5], name="B"), segment(truth, name="C"))
    with caplog.at_level(logging.WARNING):
        constellation = read(text, "utf-8", nav.read_constellation, EPOCH + 10, 1190)
    assert constellation.names == ["A", "C"]
    assert read(text, "utf-8", nav.read_trajectory, "c").name == "C"
    assert caplog.messages[0].endswith(": B")
    assert np.allclose(constellation.states([-10.0, 1220.0])[:, 1], truth.states([0, 1230]), rtol=0, atol=0.2)
    with pytest.raises(nav.NavError, match="records run from 2016-12-29T23:50"):
        read(text, "utf-8", nav.read_constellation, EPOCH + 1e5)
    with pytest.raises(nav.NavError, match=r"3 satellites \(A, B, C\)"):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("EARTH", "MARS", "CENTER_NAME: the orbit is about MARS"),
        ("GCRF", "RTN", "REF_FRAME: RTN"),
        ("GCRF", "TOE", "REF_FRAME: TOE names the axes of some date"),
        ("= UTC", "= SCLK", "TIME_SYSTEM: SCLK"),
        ("META_STOP", "", "not a valid OEM"),
        ("T23:52", "T23:49", "earlier than the one before"),
        ("T23:52:00", "T23:52:30", "from where the one before leads"),
    ],
)
def test_what_is_wrong_with_an_oem_is_named(read, truth, old, new, cause):
    with pytest.raises(nav.NavError, match=f"orbit: .*{cause}"):
        read(oem(segment(truth)).replace(old, new))


def test_a_file_cut_short_is_noticed(read, truth, caplog):
    with pytest.raises(nav.NavError, match="cut short: it has 5 of 21"):
        read("\n".join(sp3(truth).split("\n")[:17]))
    assert read("\n".join(oem(segment(truth)).split("\n")[:-5])).end_s == 960
    assert "may be cut short" in caplog.text


@pytest.mark.parametrize("kind", ["sp3", "kvn", "xml"])
def test_a_mangled_file_is_refused_or_gives_an_orbit(read, truth, kind):
    text = sp3(truth) if kind == "sp3" else ccsds_ndm.from_str(oem(segment(truth))).to_str(kind)
    rng, refused = np.random.default_rng(0), 0
    pieces = ["", "\n", " ", "-", "9", "0", "nan", "e99", "é", "*", "=", "<", "99999999"]
    for _ in range(150):
        start = rng.integers(len(text))
        try:
            found = read(text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 1, 30, 9999]) :])
        except nav.NavError:
            refused += 1
        else:
            assert 6.7e6 < np.linalg.norm(found.states(found.start_s)[:3]) < 7.1e6
    assert 30 < refused < 150


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("OEMExample1.txt", "MARS BARYCENTER"),
        ("OEMExample2.txt", "TIME_SYSTEM: MRT"),
        ("OEMExample3.xml", "MARS BARYCENTER"),
        ("OEMExampleWithHeaderComment.txt", "MARS BARYCENTER"),
        ("TDMExample8.txt", "TDM message"),
        ("TDMExample8.xml", "TDM message"),
    ],
)
def test_real_files_that_are_no_earth_orbit(reference, name, cause):
    with pytest.raises(nav.NavError, match=cause):
        nav.read_trajectory(reference / "ccsds" / name)


@pytest.mark.parametrize(
    ("pattern", "start", "scale", "span_s", "frame", "first_km"),
    [
        ("SW_*", "2018-10-02", "GPS", 86390, "ITRS", [-5121.2441167, 1309.4747195, 4294.2916022]),
        ("grgja*", "2008-08-30T21:00", "TAI", 324300, "ITRS", [4568.999996, -1248.011684, -6092.098073]),
        ("ISS*", "2024-02-16T12:00", "UTC", 1296000, "J2000", [-4986.025943, -3800.911824, 2615.050785]),
        ("oemLower*", "2015-08-27", "UTC", 300, "J2000", [-1600.194957, -6345.331919, 1422.104331]),
        ("test_cov*", "2019-09-09", "UTC", 60, "TETE", [3156.654997, -5911.757308, -1096.379111]),
        (
            "*5.txt",
            "2017-04-11T22:31:43.121856",
            "UTC",
            86400,
            "GCRS",
            [2906.275218, 4076.358069, 4561.363661],
        ),
        (
            "*5ITRF*",
            "2017-04-11T22:31:43.121856",
            "UTC",
            86400,
            "ITRS",
            [-2757.301632, -4173.479601, 4566.018498],
        ),
    ],
)
def test_real_orbits_agree_with_astropy(reference, pattern, start, scale, span_s, frame, first_km):
    found = nav.read_trajectory(next(reference.glob(f"*/{pattern}")))
    assert (found.epoch, found.end_s) == (nav.Epoch.parse(start, scale), span_s)
    assert found.covers(0, span_s)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        when, place = Time(found.epoch.iso()), coordinates.CartesianRepresentation(first_km * units.km)
        stated = coordinates.PrecessedGeocentric if frame == "J2000" else getattr(coordinates, frame)
        expected = stated(place, obstime=when).transform_to(coordinates.GCRS(obstime=when)).cartesian.xyz
    assert np.linalg.norm(found.states(0.0)[:3] - expected.to_value("m")) < 0.1
    before, now, after = found.states([29.9, 30.0, 30.1])
    assert np.allclose((after - before)[:3] / 0.2, now[3:], rtol=0, atol=0.01)


@pytest.mark.parametrize("pattern", ["SW_*", "grgja*", "ISS*"])
def test_real_orbits_obey_our_forces_between_their_records(reference, pattern):
    found = nav.read_trajectory(next((reference / "orbits").glob(pattern)))
    flown = nav.propagate(found.epoch, found.states(0.0), 1200, nav.ForceModel())
    assert np.abs(flown.states(BETWEEN) - found.states(BETWEEN))[:, :3].max() < (
        15 if "ISS" in pattern else 0.5
    )


def test_the_real_gnss_constellation(reference):
    epoch = nav.Epoch.parse("2018-12-30T12:00:00")
    constellation = nav.read_constellation(next((reference / "orbits").glob("COD*")), epoch, 7200)
    assert len(constellation.ids) >= 90
    assert constellation.names[:2] == ["G01", "G02"]
    now, later = constellation.states([1000.0, 1030.0])
    assert np.abs(propagate_j2(now, 30.0) - later)[:, :3].max() < 0.02


def with_states(trajectory, states, label, extra=""):
    """An OEM of states at `TIMES`, whatever their frame."""
    head = segment(trajectory, extra=extra).partition("META_STOP")[0].replace("GCRF", label)
    rows = [f"{t} {' '.join(map(str, x / 1e3))}\n" for t, x in zip(EPOCH.isos(TIMES), states, strict=True)]
    return oem(head + "META_STOP\n" + "".join(rows))


@pytest.mark.parametrize("frozen", [None, "2000-01-01T12:00:00"])
@pytest.mark.parametrize("label", ["MOD", "TOD", "TEME"])
def test_frames_of_date_and_their_epoch(read, truth, label, frozen):
    rotate = getattr(engine(), f"rotation_gcrf_to_{label.lower()}")
    dates = [nav.Epoch.parse(frozen) if frozen else EPOCH + time for time in TIMES]
    rotations = np.array([rotate(engine_epoch(date)) for date in dates])
    states = (truth.states(TIMES).reshape(-1, 2, 3) @ rotations.mT).reshape(-1, 6)
    extra = f"REF_FRAME_EPOCH = {frozen}\n" if frozen else ""
    assert_same(read(with_states(truth, states, label, extra)), truth, metres=0.05)


@pytest.mark.parametrize("system", ["UT1", "TDB", "TCG", "TCB"])
def test_the_other_time_systems_agree_with_astropy(read, truth, system):
    text = oem(segment(truth))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        labels = getattr(Time(EPOCH.isos(TIMES), precision=6), system.lower()).isot
    relabel = dict(zip(EPOCH.isos(TIMES), labels, strict=True))
    found = read(re.sub(r"2016\S+", lambda date: relabel[date[0]], text).replace("UTC", system))
    assert abs(found.epoch - EPOCH) < (1e-4 if system == "UT1" else 2e-6)


@pytest.mark.parametrize("radius_m", [6878e3, 26_560e3, 42_164e3])
@pytest.mark.parametrize(
    ("true", "stated", "kind"), [("ITRF", "GCRF", "Earth-fixed"), ("GCRF", "ITRF", "inertial")]
)
def test_states_in_another_frame_than_their_label_are_refused(read, radius_m, true, stated, kind):
    orbit = nav.propagate(
        EPOCH, nav.state_from_elements(radius_m, 0.001, 0.3, 1, 0, 0.8), 1200, nav.ForceModel(2)
    )
    with pytest.raises(nav.NavError, match=f"do not move as an orbit in {stated}, but they do in an {kind}"):
        read(with_states(orbit, in_frame(orbit, TIMES, true), stated))


def test_velocities_that_do_not_fit_are_refused_but_noise_and_a_burn_are_not(read, truth):
    states = truth.states(TIMES)
    with pytest.raises(nav.NavError, match="do not move as an orbit about the Earth"):
        read(with_states(truth, states * np.repeat([1, 1.005], 3), "GCRF"))
    noisy = states + np.random.default_rng(0).normal(0, np.repeat([10, 0.1], 3), states.shape)
    assert_same(read(with_states(truth, noisy, "GCRF")), truth, TIMES, metres=50)
    states[10:] = propagate_j2(states[10] + [0, 0, 0, 30, 0, 0], TIMES[10:] - 600)
    assert read(with_states(truth, states, "GCRF")).covers(0, 1200)


@pytest.mark.parametrize("label", ["CTS  ", "UNDEF", "IER97", "XYZ21"])
def test_sp3_labels_are_earth_fixed_unless_they_say_otherwise(read, truth, label):
    assert_same(read(sp3(truth).replace("IGS14", label)), truth)


@pytest.mark.parametrize("midnight", ["29 23 60", "29 24 00", "30 24 00", "30 00 60"])
def test_sp3_times_that_were_rounded_up(read, truth, midnight):
    text = sp3(truth, "UTC")
    assert "12 30 00 00" in text
    assert_same(read(text.replace("12 30 00 00", f"12 {midnight}")), truth)


def test_sp3_day_zero_is_the_last_of_the_month_before(read):
    orbit = nav.propagate(
        EPOCH + 32 * 86400, nav.state_from_elements(6878e3, 0, 0.9, 1, 0, 0.8), 1200, FORCES
    )
    text = sp3(orbit, "UTC")
    assert "2017 01 31" in text
    assert_same(read(text.replace("2017 01 31", "2017  2  0")), orbit)


def test_nothing_is_interpolated_across_a_flagged_manoeuvre(read, truth):
    after = nav.propagate(EPOCH, truth.states(630.0) + np.array([0, 0, 0, 9, 0, 0]), 600, FORCES, start_s=630)
    burned = nav.Trajectory(EPOCH, [*truth.segments, *after.segments])
    lines = sp3(burned, velocity_unit=None).split("\n")
    lines[3 + 2 * 11] = lines[3 + 2 * 11].ljust(78) + "M"
    found = read("\n".join(lines))
    assert not found.covers(600, 660)
    assert_same(found, burned, np.r_[0:600:7, 660:1200:7], metres=0.05)


@pytest.mark.parametrize("overlap", [0, 1, 3])
@pytest.mark.parametrize("has_velocities", [False, True])
def test_several_packed_files_make_one_orbit(tmp_path, truth, overlap, has_velocities):
    head, *epochs = sp3(truth, velocity_unit=0.1 * has_velocities).removesuffix("EOF\n").split("*")
    early, late = ("*".join([head, *part]) + "EOF\n" for part in (epochs[: 10 + overlap], epochs[10:]))
    (tmp_path / "b.sp3.gz").write_bytes(gzip.compress(early.encode()))
    (tmp_path / "a.sp3.Z").write_bytes(ncompress.compress(late.encode()))
    assert_same(nav.read_trajectory(tmp_path / "*.sp3*"), truth)
    assert nav.read_constellation(list(tmp_path.iterdir()), EPOCH, 1200).names == ["L01"]


@pytest.mark.parametrize(
    ("keywords", "frame", "metres", "width"),
    [
        ("", "ITRF", 1, 6),
        ("CoordinateSystem J2000\nDistanceUnit Kilometers", "EME2000", 1e3, 6),
        ("coordinatesystem ICRF", "GCRF", 1, 3),
    ],
)
def test_stk_ephemerides(read, truth, keywords, frame, metres, width):
    states = in_frame(truth, TIMES, frame)[:, :width] / metres
    rows = "".join(f"{t + 60} {' '.join(map(str, x))}\n" for t, x in zip(TIMES, states, strict=True))
    text = (
        f"stk.v.11.0\n# a note\nBEGIN Ephemeris\nScenarioEpoch 29 Dec 2016 23:49:00.000001\n{keywords}\n"
        f"EphemerisTimePos{'Vel' * (width == 6)}\n\n{rows}\nEND Ephemeris\n"
    )
    assert_same(read(text), truth)
    with pytest.raises(nav.NavError, match="cut short"):
        read(text[:-40])


# Example 3-15 of Vallado's "Fundamentals of Astrodynamics", by IAU 1976/80 with no pole offsets; in km.
FK5_EXAMPLE = {
    "J2000": [5102.5096, 6123.01152, 6378.1363],
    "MeanOfDate": [5094.0290167, 6127.8709363, 6380.2478885],
    "TrueOfDate": [5094.5147804, 6127.3664612, 6380.3445328],
    "TEMEOfDate": [5094.1801072, 6127.6447052, 6380.3445327],
}


@pytest.mark.parametrize("label", ["MeanOfDate", "TrueOfDate", "TEMEOfDate", "TrueOfEpoch"])
def test_stk_frames_of_date_are_those_of_fk5(read, label):
    def position(label):
        start = [*np.array(FK5_EXAMPLE[label.replace("Epoch", "Date")]) * 1e3, -4743.0, 790.0, 5533.0]
        rows = "".join(f"{t} {' '.join(map(str, propagate_j2(start, t)))}\n" for t in (0, 60, 120))
        date = "6 Apr 2004 07:51:28.386009"
        head = f"stk.v.11.0\nScenarioEpoch {date}\nCoordinateSystem {label}\nCoordinateSystemEpoch {date}\n"
        return read(f"{head}EphemerisTimePosVel\n{rows}END Ephemeris").states(0.0)[:3]

    # The example's TEME leaves out the two small terms that the equation of the equinoxes gained in 1994.
    assert np.linalg.norm(position(label) - position("J2000")) < (0.08 if "TEME" in label else 0.02)


def test_an_stk_row_that_is_short_is_quoted(read):
    text = "stk.v.11.0\nCoordinateSystem J2000\nEphemerisTimePos\n\n0\t1  2\nEND Ephemeris"
    message = "line 5: expected a time and 3 numbers, and found '0 1 2'"
    with pytest.raises(nav.NavError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("pattern", "start", "span_s"), [("nsgf*", "2023-12-08", 17820), ("issue895*", "2016-07-06T23:00", 7200)]
)
def test_real_laser_ranging_orbits(reference, pattern, start, span_s):
    found = nav.read_trajectory(next((reference / "orbits").glob(pattern)))
    assert (found.epoch, found.end_s) == (nav.Epoch.parse(start), span_s)
    flown = nav.propagate(found.epoch, found.states(3000.0), 1200, nav.ForceModel(), start_s=3000)
    assert np.abs(flown.states(BETWEEN + 3000) - found.states(BETWEEN + 3000))[:, :3].max() < 3
