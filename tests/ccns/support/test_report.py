import json
import math

import numpy as np
import pytest

from ccns.support.page import panels
from ccns.support.report import Report
from ccns.support.statistics import centroid_errors, rate_interval


def test_a_report_is_alike_on_the_terminal_and_in_its_folder(tmp_path, capsys):
    rows = [{"name": "a", "rms": 0.12345, "none": math.nan}, {"name": "<b>", "rms": None, "none": None}]
    report = Report("Title", {"rms": np.float32("nan"), "count": np.int64(3)})
    report.remark(["look", "look"])
    report.rows({"Name": "name", "RMS, m": "rms", "Empty": "none"}, rows)
    report.attach("rows.csv", rows)
    report.plot("plot.png", "A caption.", lambda count: panels(1, count)[0], 2)
    report.text("The end.")
    report.show(as_json=False)
    assert capsys.readouterr() == ("Name  RMS, m\na      0.123\n<b>        -\n", "ccns: look\n")

    report.save(tmp_path)
    report.show(as_json=True)
    assert (printed := json.loads(capsys.readouterr().out)) == {"rms": None, "count": 3}
    assert json.loads((tmp_path / "summary.json").read_text()).items() > printed.items()
    assert (tmp_path / "rows.csv").read_text().splitlines()[1] == "a,0.12345,"
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report.html").read_text()
    assert page.index("look") < page.index("&lt;b&gt;") < page.index("<img") < page.index("The end.")


def test_no_failure_in_n_trials_follows_the_rule_of_three():
    assert rate_interval(0, 3000) == pytest.approx((0, 3 / 3000), rel=0.005)


def test_a_planted_s_curve_is_recovered():
    truth = np.random.default_rng(0).uniform(0, 100, (4000, 2))
    errors = 0.02 * np.sin(2 * np.pi * truth) + (0.1, 0)
    found = centroid_errors(errors, truth, np.full_like(truth, np.nan))
    assert (found["bias_x_px"], found["phase_bias_px"]) == pytest.approx((0.1, 0.02), rel=0.01)
    assert math.isnan(found["honesty"])
    assert all(map(math.isnan, centroid_errors(*np.zeros((3, 0, 2))).values()))
