import json
import math

import numpy as np
import pytest
from PIL import Image

from ccns.cli import main
from ccns.scenario import load_scenario
from ccns.sets import ImageSet
from ccns.studies.link.budget import link_budget
from ccns.studies.link.report import power_figure
from ccns_core.errors import InputError


def budget(**settings):
    return link_budget(load_scenario("default", {k.replace("__", "."): v for k, v in settings.items()}))


def test_the_papers_equations_written_out():
    beam = 2 * math.asin(8378.137 / 11378.137)
    flux = 89 * math.pi * 0.1**2 * math.cos(beam / 2) * math.cos(math.radians(15))
    flux /= 4 * math.pi * math.sin(beam / 4) ** 2 * 5e6**2
    per_watt = 0.56 * 0.44 * 0.66 * 0.02 / (6.62607015e-34 * 299792458 / 550e-9)
    signal = per_watt * flux / 5
    background = per_watt * 2.9e-8 * 2.512**-23 * math.pi * 0.1**2 / 1024**2
    noise = math.sqrt(signal + background + 3.5 * 0.02 + 6**2)
    expected = {"flux_w": flux, "signal_e_per_px": signal, "noise_e": noise, "snr": signal / noise}
    expected |= {"background_noise_e": math.sqrt(background), "dark_noise_e": math.sqrt(0.07)}
    ours = budget()
    assert {name: ours[name] for name in expected} == pytest.approx(expected, rel=1e-9, abs=0)


def test_figure_5_matches_a_separate_calculation():
    beam, power = power_figure(load_scenario("default", {"sky.background": "paper"})).axes
    np.testing.assert_allclose(beam.lines[0].get_ydata()[[0, -1]], [94.8, 22.8], atol=0.05)
    np.testing.assert_allclose(power.lines[0].get_ydata()[[0, -1]], [61.9, 135.1], atol=0.06)
    np.testing.assert_allclose(power.lines[1].get_ydata()[[0, -1]], [147, 180], atol=0.5)
    assert budget(beacon__beam_deg=108)["minimum_power_w"] == pytest.approx(90.8, abs=0.06)
    assert budget()["required_e_per_px"] == pytest.approx(45.0, abs=0.05)


def test_each_power_gives_what_it_promises():
    first = budget()
    least = budget(beacon__power_w=first["minimum_power_w"])
    assert least["snr"] == pytest.approx(5)
    assert least["centroid_px"] == pytest.approx(0.0858, rel=0.01)  # A separate calculation for 225 e-.
    precise = budget(beacon__power_w=first["edge_power_for_5_arcsec_w"])
    assert precise["edge_centroid_arcsec"] == pytest.approx(5)
    assert least["decoding_margin_db"] < first["decoding_margin_db"]


@pytest.mark.parametrize(
    "sky",
    [
        {"sky.background_mag": 18},
        {"sky.background_mag": 21, "detector.gain_e_per_adu": 12},
        {"sky.zodiacal_light": True},
    ],
    ids=["bright", "coarse", "zodiacal"],
)
def test_the_snr_and_the_least_power_have_the_noise_of_rendered_frames(sky):
    camera = {"sensor.width_px": 64, "sensor.height_px": 48, "sensor.fov_deg": 8, "sky.limiting_mag": -30}
    scenario = load_scenario("default", camera | sky)
    frames = ImageSet(scenario, 200 if scenario.sky.zodiacal_light else 10, [0], "random")
    steps = [np.diff(image * scenario.detector.gain_e_per_adu) for image, _ in frames]  # blind to a slope
    variance = np.median(np.var(steps, axis=(1, 2))) / 2
    ours = link_budget(scenario)
    for path in ("edge_", "overhead_"):
        signal = ours[path + "signal_e_per_px"]
        assert ours[path + "snr"] == pytest.approx(signal / math.sqrt(signal + variance), rel=0.03)
        least = signal * ours[path + "minimum_power_w"] / ours["power_w"]
        assert least / math.sqrt(least + variance) == pytest.approx(5, rel=0.03)
    assert ours["background_noise_e"] < 0.1 < 5 < ours["edge_background_noise_e"]


def test_a_chip_shorter_than_two_frames_is_refused():
    with pytest.raises(InputError, match="two frames"):
        budget(beacon__chip_s=0.03)


def test_the_first_rings_own_aperture_gathers_the_light():
    rings = {"array__ring_counts": [1], "array__ring_tilts_deg": [0.0]}
    assert budget(array__ring_cameras=[{"aperture_m": 0.1}], **rings) == pytest.approx(
        budget(sensor__aperture_m=0.1)
    )


def test_a_narrow_beam_ends_on_the_covered_sphere():
    range_km, radius, angle = budget(beacon__beam_deg=40)["edge_range_km"], 11378.137, math.radians(20)
    assert math.hypot(radius - range_km * math.cos(angle), range_km * math.sin(angle)) == pytest.approx(
        8378.137
    )


@pytest.mark.parametrize(
    "setting", ["beacon.power_w=0", "beacon.beam_deg=180", "constellation.altitude_km=1500"]
)
def test_no_signal_is_still_plain_json(setting, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["link", "--json", "--set", setting])
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (printed["snr"], printed["centroid_px"], printed["decoding_margin_db"]) == (0, None, None)


def test_the_command_prints_and_plots_but_does_not_overwrite(tmp_path, capsys):
    arguments = ["link", "--plot", str(tmp_path / "power.png")]
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert "61.85" in capsys.readouterr().out
    with Image.open(tmp_path / "power.png") as picture:
        assert picture.width > 500
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
