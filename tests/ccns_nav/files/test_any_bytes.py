"""Every reader of orbits and angles, on damaged copies of valid files."""

import gzip
import io
import json
import zipfile
from functools import cache

import ccsds_ndm
import ncompress
import numpy as np
import pytest
from hypothesis import strategies as st

import ccns
import ccns_nav as nav
from ccns_core.text import read_text
from ccns_nav.dynamics.engine import engine, engine_epoch

pytestmark = pytest.mark.fuzz

EPOCH = nav.Epoch.parse("2021-03-04T10:55:00")
TIMES = np.arange(0.0, 601, 60)
TLE = """0 VANGUARD 1
1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753
2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667
"""
OMM = {
    "OBJECT_NAME": "A",
    "EPOCH": EPOCH.iso(),
    "MEAN_MOTION": 2.0056,
    "ECCENTRICITY": 0.7,
    "INCLINATION": 63.4,
}
OMM |= {"RA_OF_ASC_NODE": 10, "ARG_OF_PERICENTER": 270, "MEAN_ANOMALY": 20, "NORAD_CAT_ID": 7, "BSTAR": 1e-4}


@cache
def orbit():
    return nav.propagate(
        EPOCH, nav.state_from_elements(6878e3, 0.001, 0.9, 1, 0, 0.8), 600, nav.ForceModel(4)
    )


def rows(labels, separator=" "):
    return "".join(
        separator.join(map(str, [label, *state.round(4)])) + "\n"
        for label, state in zip(labels, orbit().states(TIMES), strict=True)
    )


def in_xml(text):
    return ccsds_ndm.from_str(text).to_str("xml")


def sp3():
    lines = [f"#dV2021  3  4 10 55  0.00000000{len(TIMES):8} ORBIT IGS14 FIT TEST", "%c L  cc UTC ccc"]
    for time in TIMES:
        state = engine().state_gcrf_to_itrf(engine_epoch(EPOCH + time), orbit().states(time))
        lines.append(f"*  2021  3  4 {10 + (time > 300)} {55 + int(time) // 60 - 60 * (time > 300):2}  0.0")
        lines.append(
            ("PL01" + "".join(f"{x / 1e3:14.6f}" for x in state[:3])).ljust(78) + "M" * int(time == 60)
        )
        lines.append("VL01" + "".join(f"{v * 10:14.6f}" for v in state[3:]))
    text = "\n".join([*lines, "EOF\n"])
    return {"a.sp3": text, "b.sp3": "\n".join(line for line in text.split("\n") if line[:1] != "V")}


def oem():
    text = nav.format_oem(orbit(), TIMES, name="A")
    frozen = text.replace("= GCRF", f"= TOD\nREF_FRAME_EPOCH = {EPOCH.iso()}").replace("= UTC", "= TDB")
    return {"a.oem": text, "b.oem": frozen, "c.xml": in_xml(text)}


def tle():
    return {"a.tle": TLE, "b.tle": "".join(line[:68] + "\n" for line in TLE.splitlines()[1:])}


def omm():
    elements = "".join(f"<{key}>{value}</{key}>" for key, value in OMM.items())
    return {
        "a.omm": "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {value}\n" for key, value in OMM.items()),
        "b.xml": f"<omm><body><segment>{elements}</segment></body></omm>",
        "c.json": json.dumps([OMM]),
        "d.csv": ",".join(OMM) + "\n" + ",".join(map(str, OMM.values())),
    }


def stk():
    head = "stk.v.11.0\nBEGIN Ephemeris\nScenarioEpoch 4 Mar 2021 10:55:00.0\nCoordinateSystem J2000\n"
    return {
        "a.e": f"{head}EphemerisTimePosVel\n{rows(TIMES)}END Ephemeris\n",
        "b.e": f"{head}TimeFormat ISO-YMD\nEphemerisTimePosVel\n{rows(EPOCH.isos(TIMES))}END Ephemeris\n",
    }


def table():
    return {"a.csv": "# frame: TEME\ntime_utc,x_m,y_m,z_m,vx,vy,vz\n" + rows(EPOCH.isos(TIMES), ",")}


def encoded(samples):
    return {name: text.encode() for name, text in samples.items()}


@pytest.mark.parametrize("samples", [sp3, oem, tle, omm, stk, table])
def test_orbit_files(fuzz, samples):
    def read(path):
        trajectory = ccns.read_orbit(path, duration_s=600)
        assert 6.3e6 < np.linalg.norm(trajectory.states(trajectory.start_s)[:3]) < 1e10

    fuzz(read, encoded(samples()))


def test_tdm(fuzz):
    def read(path):
        assert np.allclose(np.linalg.norm(nav.read_tdm(path).direction, axis=1), 1)

    text = nav.format_tdm(EPOCH, [0, 1, 1], [1, 1, 2], np.eye(3), name="A", velocities=np.ones((3, 3)))
    fuzz(read, encoded({"a.tdm": text, "b.xml": in_xml(text)}))


def test_text_and_packed_files(fuzz):
    def read(path):
        assert len(read_text(path, 10_000)) <= 10_000

    text, archive = TLE.encode() * 20, io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packer:
        packer.writestr(zipfile.ZipInfo("a"), text, zipfile.ZIP_DEFLATED)
    packed = {
        "a.gz": gzip.compress(text, mtime=0),
        "b.Z": ncompress.compress(text),
        "c.zip": archive.getvalue(),
    }
    fuzz(read, packed | {"d.txt": TLE.encode("utf-16")})


def test_dates(fuzz):
    def check(text):
        try:
            epoch = nav.Epoch.parse(text)
        except nav.NavError:
            return
        if 1972 <= int(epoch.iso()[:4]) < 2200:  # A time zone can lead just outside.
            assert nav.Epoch.parse(epoch.iso()) == epoch

    days = st.sampled_from(["2016-12-31", "2016-366", "31 Dec 2016", "1/13/2199", "1.1.1972", "0000-0-0"])
    pieces = st.sampled_from(
        [*"T :.,-+Z0٣", "T23:59", " 12:00", ":60", ":59.9999999", " PM", "+19:59", "-01"]
    )
    fuzz.run(
        st.text() | st.builds(lambda day, rest: day + "".join(rest), days, st.lists(pieces, max_size=5)),
        check,
    )
