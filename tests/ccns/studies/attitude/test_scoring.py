"""Trackers with planted faults, made from the truth files as a user would read them."""

import os

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial.transform import Rotation

from ccns.scenario import load_scenario
from ccns.sets import ImageSet
from ccns.studies.attitude import scoring
from ccns.world.cameras import nominal_rig

ARCSEC = np.pi / 648_000
COUNT = 30
CAMERA = {"sensor.width_px": 160, "sensor.height_px": 120, "sensor.fov_deg": 6, "motion.smear": True}
Q = ["qx", "qy", "qz", "qw"]


def read(path):
    return pd.read_csv(path, comment="#")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A tilted sensor, whose principal point is off the centre, at two slew rates."""
    folder = tmp_path_factory.mktemp("set")
    scenario = load_scenario("default", CAMERA | {"rig_errors.principal_point_px": 2})
    ImageSet(scenario, COUNT, [3], "random", {"motion.slew_deg_per_s": "0,2"}).write(folder, coco=False)
    return folder


@pytest.fixture(scope="module")
def truth(folder):
    return read(folder / "truth/images.ecsv")


@pytest.fixture(scope="module")
def drawn_once():
    draw, known = scoring.image_truth, {}

    def remembered(planned, identifications):
        if identifications is None and planned.frame not in known:
            known[planned.frame] = draw(planned, None)
        return known[planned.frame] if identifications is None else draw(planned, identifications)

    return remembered


@pytest.fixture
def score(ccns, folder, drawn_once, monkeypatch):
    monkeypatch.setattr(scoring, "image_truth", drawn_once)

    def run(table, *options, status=0):
        table.to_csv("mine.csv", index=False)
        json = [] if status else ["--json"]
        return ccns("study", "attitude", "mine.csv", "--truth", folder, *options, *json, status=status)

    return run


def true_attitudes(truth):
    return Rotation.from_quat(truth[Q].to_numpy(copy=True))


def noisy(truth, sigmas=(4, 4, 100), seed=0):
    errors = np.random.default_rng(seed).normal(size=(len(truth), 3)) * sigmas
    return Rotation.from_rotvec(errors * ARCSEC) * true_attitudes(truth)


def table_of(truth, attitudes, columns=Q):
    return pd.DataFrame(attitudes.as_quat(), columns=columns).assign(image=truth["file"])


def test_planted_bias_noise_and_failures_are_recovered(score, truth, tmp_path):
    errors = np.random.default_rng(1).normal((6, -20, 50), (3, 5, 90), (COUNT, 3))
    errors[0], errors[1] = (3600, 0, 0), (0, 0, 20 * 3600)
    mine = table_of(truth, Rotation.from_rotvec(errors * ARCSEC) * true_attitudes(truth))
    mine = mine.assign(valid=mine.index != 2, sigma_arcsec=2.0, roll_sigma_arcsec=45.0)
    mine.loc[3, Q], mine.loc[4, Q] = np.nan, 0.0
    mine.loc[10:20, Q] *= -1
    result = score(mine.drop(5).sample(frac=1, random_state=0), "--out", "score")

    assert [result[key] for key in ("images", "solved", "correct", "false")] == [30, 26, 24, 2]
    assert (result["solve_rate"], result["false_solve_rate"]) == pytest.approx((24 / 30, 2 / 30))
    assert result["false_solve_rate_limit"] == pytest.approx(0.1953, abs=1e-4)  # from binomial tables
    assert (result["hints"], result["notes"]) == ([], ["1 of 30 images have no row, and count as not solved"])
    axes, kept = pd.DataFrame(result["by_axis"]), errors[6:]
    assert axes["bias_arcsec"].tolist() == pytest.approx(kept.mean(axis=0), abs=1e-4)
    assert axes["noise_arcsec"].tolist() == pytest.approx(kept.std(axis=0, ddof=1), abs=1e-4)
    assert axes["normalised_error"].tolist() == pytest.approx(np.sqrt((kept**2).mean(axis=0)) / (2, 2, 45))

    for row, (slew, images) in zip(result["by_slew"], truth.groupby("motion.slew_deg_per_s"), strict=True):
        assert (row["slew_from_deg_per_s"], row["images"]) == (slew, len(images))
        assert (row["false"], row["correct"]) == ((images.index < 2).sum(), (images.index > 5).sum())
    outcomes = pd.read_csv("score/images.csv")["outcome"].tolist()
    assert outcomes == 2 * ["false"] + 4 * ["unsolved"] + 24 * ["correct"]
    assert (tmp_path / "score/report.html").read_text().count("<img") == 3
    assert score(mine, "--false-deg", 2)["false"] == 0


def test_stars_are_counted_as_the_truth_files_list_them(score, truth, folder):
    labels = [read(path) for path in sorted(folder.glob("truth/s03*.ecsv"))]
    on_frame = "snr >= 5 and -0.5 <= x < 159.5 and -0.5 <= y < 119.5"
    counts = np.array([len(each.query(on_frame)) for each in labels])
    rows = score(table_of(truth, noisy(truth))[counts >= 200])["by_stars"]
    assert sum(row["images"] for row in rows) == COUNT
    assert {row["solve_rate"] for row in rows} == {0, 1}
    for row in rows:
        assert row["images"] == np.sum((counts >= row["stars_from"]) & (counts <= row["stars_to"]))
        assert row["solve_rate"] == (row["stars_from"] >= 200)


def test_every_form_of_the_true_attitude_has_no_error(score, truth):
    true = true_attitudes(truth)
    quaternions, names = true.as_quat(), truth["file"]
    matrix = [f"A{row}{column}" for row in "123" for column in "123"]
    body = Rotation.from_matrix(nominal_rig(load_scenario("default")).mountings[3]).inv() * true
    angles = truth[["file", "ra_deg", "dec_deg", "roll_deg"]]
    forms = [
        (truth,),
        (pd.DataFrame(np.roll(quaternions, 1, axis=1), columns=["q0", "q1", "q2", "q3"]),),
        (pd.DataFrame(quaternions, columns=["Q1", "Q2", "Q3", "Q4"]).assign(frame=truth["frame"]),),
        (pd.DataFrame(true.as_matrix().reshape(-1, 9), columns=matrix).assign(filename=names),),
        (angles,),
        (angles.assign(ra_deg=angles["ra_deg"] / 15).rename(columns={"ra_deg": "RA [hourangle]"}),),
        (table_of(truth, true.inv()), "--conjugate"),
        (table_of(truth, body), "--axes", "body"),
    ]
    for form in forms:
        result = score(*form)
        assert result["correct"] == COUNT
        assert max(row["worst_arcsec"] for row in result["by_axis"]) < 0.003  # the aberration's second order
        assert "of the bound for one image" in result["hints"][-1]
    assert "pass --axes body" in score(table_of(truth, body))["hints"][0]


def test_the_table_of_solve_is_about_the_images_centre(score, truth):
    """These quaternions are built from the centre's RA, Dec and roll, so they keep the aberration."""
    angles = np.column_stack([truth["ra_deg"], 90 - truth["dec_deg"], -90 - truth["roll_deg"]])
    image_from_inertial = Rotation.from_euler("ZYZ", angles, degrees=True).inv()
    mine = table_of(truth, image_from_inertial).assign(mirrored=False, cov_xx_arcsec2=1.0)
    result = score(mine)
    assert 5 < result["cross_rms_arcsec"] < 15
    assert "1.00 times the aberration from the Earth's" in result["hints"][0]
    offset = np.hypot(truth["cx"][0] - 79.5, truth["cy"][0] - 59.5) / truth["fx"][0] / ARCSEC
    expected = np.hypot(offset / np.sqrt(2), result["cross_rms_arcsec"])
    assert score(mine, "--axes", "sensor")["cross_rms_arcsec"] == pytest.approx(expected, rel=0.1)


def test_mistakes_of_convention_are_named(score, truth):
    good = noisy(truth)
    scalar_first = ["qy", "qz", "qw", "qx"]
    angles = truth[["file", "ra_deg", "dec_deg", "roll_deg"]]
    y_up, ecliptic = Rotation.from_euler("z", 180, True), Rotation.from_euler("x", 23.44, True)
    mistakes = [
        (table_of(truth, good.inv()), "conjugated"),
        (table_of(truth, good, scalar_first), "scalar in qx: rename the columns qy, qz, qw, qx"),
        (table_of(truth, good.inv(), scalar_first), "scalar in qx", "conjugated"),
        (table_of(truth, good, ["q0", "q1", "q2", "q3"]), "scalar in q3: rename the columns q0, q1, q2, q3"),
        (table_of(truth, y_up * good), "camera's axes seem turned by 180°"),
        (table_of(truth, (y_up * good).inv()), "conjugated", "camera's axes"),
        (table_of(truth, good * ecliptic), "inertial axes seem turned by 23.4° about (1, 0, 0)"),
        (angles.assign(roll_deg=360 - angles["roll_deg"]), "opposite sign"),
        (angles.assign(ra_deg=angles["ra_deg"] / 15), "in hours"),
    ]
    for table, *words in mistakes:
        (hint,) = score(table)["hints"]
        assert all(word in hint for word in words), hint
        assert hint.count("; and ") == len(words) - 1, hint
    assert "conjugated" in score(table_of(truth, good.inv())[:1])["hints"][0]
    assert score(table_of(truth, Rotation.random(COUNT, rng=0)))["hints"] == []
    assert [score(table_of(truth, noisy(truth, seed=seed)))["hints"] for seed in range(5)] == 5 * [[]]


def test_small_systematic_errors_are_named(score, truth):
    rates = truth.filter(like="rate_").to_numpy()
    early = Rotation.from_rotvec(rates * 0.01, degrees=True) * noisy(truth, (1, 1, 30))
    (hint,) = score(table_of(truth, early))["hints"]
    assert float(hint.split(" ms before")[0].split()[-1]) == pytest.approx(10, abs=0.3)

    # A tracker that counts pixels from 1, but takes the centre as we do.
    xy = np.random.default_rng(0).uniform(-50, 50, (20, 2))
    rays = [np.column_stack([xy + shift, np.full(20, truth["fx"][0])]) for shift in (1, 0)]
    (hint,) = score(table_of(truth, Rotation.align_vectors(*rays)[0] * noisy(truth)))["hints"]
    assert "stars +1.0" in hint


def test_identifications_are_judged_by_number_and_by_direction(score, truth, folder):
    stars = pd.concat(
        read(folder / f"truth/s03_f{frame:06}.ecsv")[:10].assign(frame=frame) for frame in range(3)
    ).reset_index()
    names = ["id", "ra_deg", "dec_deg"]
    stars.loc[[0, 1], names] = stars.loc[[1, 0], names].set_axis([0, 1])
    stars.loc[12, ["x", "y"]] += 8
    by_number = stars[["frame", "x", "y"]].assign(id=stars["id"].astype(str).mask(stars.index == 29))
    by_direction = stars[:29][["frame", "x", "y", "ra_deg", "dec_deg"]].round(3)
    with_attitudes = by_number.merge(table_of(truth, noisy(truth))[Q], left_on="frame", right_index=True)
    for table in (by_number, by_direction, with_attitudes):
        result = score(table)
        assert (result["identified"], result["misidentified"]) == (29, 3)
    assert result["correct"] == 3
    assert all(1 < row["bound_of_identified_arcsec"] / row["bound_arcsec"] < 3 for row in result["by_axis"])
    assert "loses digits" in score(by_number.assign(id=stars["id"].astype(float)), status=2)


def test_hipparcos_numbers_and_times_in_a_sequence(ccns, tmp_path):
    scenario = load_scenario("default", CAMERA)
    orion = SkyCoord("05h36m12.8s -01d12m07s")  # Alnilam, HIP 26311; Alnitak is 26727, and Sirius 32349
    ImageSet(scenario, pointing=(orion.ra.deg, orion.dec.deg, 0)).write("belt")
    (tmp_path / "ids.csv").write_text("x,y,hip\n79.5,59.5,26311\n79.5,59.5,HIP 26727\n3,3,32349\n")
    (tmp_path / "list.csv").write_text('image,star_ids\ns00_f000000,"[HIP 26311, HIP 26727, HIP 32349]"\n')
    for name, wrong in (("ids.csv", 2), ("list.csv", 1)):
        result = ccns("study", "attitude", name, "--truth", "belt", "--json")
        assert (result["identified"], result["misidentified"]) == (3, wrong)

    ImageSet(load_scenario("default", CAMERA | {"run.duration_s": 10}), 3, [0]).write("orbit")
    truth = read("orbit/truth/images.ecsv")
    truth[["time_s", *Q]][::-1].to_csv("timed.csv")
    day = scenario.run.epoch_utc[:17]
    # An AEM's quaternion from A to B is the conjugate of the one that maps A's vectors to B's.
    rows = [f"{day}{t:07.4f} {-x} {-y} {-z} {w}" for t, x, y, z, w in truth[["time_s", *Q]].to_numpy()]
    head = "REF_FRAME_A = GCRF\nREF_FRAME_B = SC_BODY_1\nTIME_SYSTEM = UTC\nATTITUDE_TYPE = QUATERNION"
    lines = ["CCSDS_AEM_VERS = 2.0", "META_START", head, "META_STOP", "DATA_START", *rows, "DATA_STOP"]
    (tmp_path / "mine.aem").write_text("\n".join(lines))
    for name in ("timed.csv", "mine.aem"):
        result = ccns("study", "attitude", name, "--truth", "orbit", "--json")
        assert (result["correct"], result["cross_rms_arcsec"]) == (3, pytest.approx(0, abs=0.001))
    truth.assign(time_s=truth["time_s"] + 1)[["time_s", *Q]].to_csv("late.csv")
    assert "no image was taken at 1.01 s" in ccns(
        "study", "attitude", "late.csv", "--truth", "orbit", status=2
    )


def test_a_table_with_a_latin_1_name_is_named_in_the_report(ccns, truth, folder, tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.csv")
    table_of(truth, noisy(truth))[Q].to_csv(path)
    ccns("study", "attitude", path, "--truth", folder, "--out", "score")
    for name in ("report.html", "summary.json"):
        text = (tmp_path / "score" / name).read_text()
        assert "xe9.csv names no images" in text and str(tmp_path) not in text


def test_bad_tables_are_refused_by_name(score, truth):
    good = table_of(truth, noisy(truth))
    for table, message in [
        (good.assign(qw=2.0), "mine.csv: line 2: qx, qy, qz, qw: not a unit quaternion"),
        (good.assign(qw=good["qw"].mask(good.index == 3)), "line 5: qx, qy, qz, qw: needs all of them"),
        (good.drop(columns="qw"), "an attitude is qx, qy, qz, qw"),
        (good.assign(image="s03_f000001"), "mine.csv: the rows give s03_f000001 two different attitudes"),
        (good.assign(image="s00_f000001"), "the set has no image s00_f000001"),
        (good[Q][:5], "does not name an image"),
        (good[Q].assign(time_s=0.01), "share one time"),
        (good[:0], "holds no rows"),
        (good[["image"]].assign(ra=607, dec=10, roll=0), "line 2: ra_deg, dec_deg, roll_deg: the right asc"),
        (good[["image"]].assign(x=1, y=1, star_ra=607, star_dec=10), "line 2: star_ra_deg, star_dec_deg"),
    ]:
        assert message in score(table, status=2)
    assert score(good.assign(solved=False), "--out", "none")["solve_rate"] == 0
