"""Damage to the tables, curves, maps and videos that users bring."""

import io
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import strategies as st

import ccns
from ccns.scenario.ranges import parse_values
from ccns.sets.manifest import read_manifest
from ccns.sets.pointings import read_pointings
from ccns.studies.attitude.answers import read_answers
from ccns.studies.centroiding.scoring import _read_centroids
from ccns.world import measured
from ccns.world.cameras import nominal_rig
from ccns.world.source_tables import read_band, read_stars, read_targets
from ccns_core.errors import InputError
from ccns_imaging.io import ImageSequence
from ccns_nav import Epoch
from tests.ccns_imaging.io.test_sequence import FRAMES, ser
from tests.fuzzing import damaged

pytestmark = pytest.mark.fuzz

SEQUENCE = Path(__file__).parents[1] / "released" / "v0.1.0" / "sequence"
EPOCH = Epoch.parse("2022-02-21T00:00:00")
HISTORY = b"time_utc,qx,qy,qz,qw\n2022-02-21T00:00:00.01,0,0,0,1\n2022-02-21T00:00:00.03,0,0,0.001,1\n"


def test_any_pointings(fuzz):
    def read(path):
        assert np.isfinite(list(read_pointings(path, EPOCH).values())).all()

    angles = b"ra,dec,roll,wx_rad_s,wy_rad_s,wz_rad_s,time_s\n83.8,-5.4,10,0,0.01,0,0\n2.5,89,0,0,0,0.1,1.5\n"
    fuzz(read, {"angles.csv": angles, "history.csv": HISTORY})


def test_any_stars_or_targets(fuzz):
    def read(path):
        if path.name == "targets.csv":
            targets = read_targets(path)
            assert np.isfinite([*targets.fluxes, *targets.directions.flat]).all()
        else:
            stars = read_stars(path)
            assert all(np.isfinite(stars[name]).all() for name in stars.dtype.names if name != "colour")

    gaia = b"source_id,ra,dec,phot_g_mean_mag,bp_rp,pmra,pmdec,parallax,ref_epoch\n"
    gaia += b"4472832130942575872,269.448,4.739,8.19,2.83,-801.5,10362.4,546.9,2016\n7,10.5,-3,12,,,,,\n"
    vizier = b"RAJ2000;DEJ2000;Vmag;B-V\ndeg;deg;mag;mag\n---;---;---;---\n10,5;-3,25;7,1;0,65\n"
    targets = b"id,ra_deg,dec_deg,v_mag,east_deg_per_s\n1,10.5,-3,6,0.1\n2,11,-3.5,7.5,\n"
    fuzz(read, {"gaia.csv": gaia, "vizier.tsv": vizier, "targets.csv": targets})


def test_any_curve(fuzz):
    def read(path):
        assert np.isfinite(read_band(path).sunlight_mag)

    fuzz(read, {"a.csv": b"nm,qe\n400,0.2\n550,0.7\n900,0.1\n", "b.txt": b"# QE\n400\t0,2\n700\t0,5\n"})


def test_any_map_or_psf(fuzz):
    scenario = ccns.load_scenario("default", {"sensor.width_px": 16, "sensor.height_px": 16})
    rig = nominal_rig(scenario)

    def read(path):
        measured._read_maps.cache_clear()
        measured._read_psf.cache_clear()
        if path.stem == "psf":
            changes = {"optics.psf": "file", "optics.psf_file": str(path)}
            assert measured.measured_psf(ccns.scenario.changed(scenario, changes)).mean.matched_sigma > 0
        else:
            named = ccns.scenario.changed(scenario, {f"detector.{path.stem}_file": str(path)})
            maps = measured.pixel_maps(named, rig)
            assert np.isfinite(maps.dark_e_per_s if maps.flat is None else maps.flat).all()

    spot = np.exp(-(np.linspace(-4, 4, 16) ** 2) / 2, dtype=np.float32)
    fits.writeto(image := io.BytesIO(), 1000 * np.outer(spot, spot), fits.Header({"EXPTIME": 2.0}))
    images = {f"{name}.fits": image.getvalue() for name in ("psf", "flat", "dark")}
    fits.writeto(marks := io.BytesIO(), np.eye(16, dtype=np.uint8))
    images["hot_pixel.fits"] = marks.getvalue()
    fuzz(read, images | {"hot_pixel.csv": b"x,y,e_per_s\n3,4,100.5\n15,0,2e4\n"})


def test_any_answers(fuzz):
    """What `study attitude` and the scoring of centroids are given."""
    recipe = read_manifest(SEQUENCE)[0]

    def read(path):
        if path.name == "centroids.csv":
            assert all(np.isfinite(rows[:, :2]).all() for _, rows in _read_centroids(path, None, recipe))
        else:
            assert any(read_answers([path], SEQUENCE, recipe, []))

    samples = {
        "history.csv": HISTORY,
        "angles.csv": b"image,ra,dec,roll,sigma_arcsec,solved\ns0_f0,10,-5,3,2.5,yes\ns4_f1,,,,,no\n",
        "matrix.csv": b"sensor,frame,r11,r12,r13,r21,r22,r23,r31,r32,r33\n4,1,0,1,0,-1,0,0,0,0,1\n",
        "stars.csv": b"image,x,y,star_id\ns00_f000000,3.5,4,Gaia DR3 123\ns00_f000001,8,9.5,77\n",
        "directions.csv": b"image,x,y,star_ra_deg,star_dec_deg\ns00_f000000,3.5,4,10.5,-3\n",
        "centroids.csv": b"sensor,frame,x,y,sigma_x,sigma_y\n0,0,3.5,4,0.1,0.1\n4,1,8,9.5,0.2,0.2\n",
    }
    fuzz(read, samples)


def test_any_ser_video(fuzz):
    def read(path):
        for frame in ImageSequence([path]):
            if frame.error:
                raise frame.error
            assert frame.image.pixels.ndim == 2

    colour = np.repeat(FRAMES[:2, :4, :6, None], 3, axis=3)
    fuzz(read, {"grey.ser": ser(FRAMES[:3, :4, :6]), "colour.ser": ser(colour, ">", colour=100)})


def test_any_range_of_values(fuzz):
    scenario = ccns.load_scenario("default")

    def check(example):
        name, text = example
        try:
            assert parse_values(scenario, name, text.decode(errors="replace"))
        except InputError as error:
            assert name in str(error)
            fuzz.refused += 1

    texts = st.one_of(map(damaged, [b"10:100:4:log", b"-1e3:2.5", b'1,2.5,"a",[0,1]']))
    fuzz.run(st.tuples(st.sampled_from(["beacon.power_w", "run.seed"]), texts), check)
