"""`sweep`: plan the cases, run them into a folder, and report."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ccns.scenario import Scenario, load_scenario
from ccns.scenario.digests import input_files
from ccns.scenario.reading import as_stored
from ccns.scenario.toml_text import toml_value
from ccns.studies.sweep.plan import plan_sweep
from ccns.studies.sweep.report import HEADLINES, sweep_report
from ccns.studies.sweep.requirements import plan_trade
from ccns.studies.sweep.running import CASES, run_sweep
from ccns.support.progress import Progress, silent
from ccns.support.report import Reported
from ccns.support.resuming import Layout
from ccns_core.errors import InputError

LAYOUT = Layout("sweep.json", "ccns-sweep", 2)


def sweep(
    scenario: Scenario | str | Path = "default",
    out: str | Path | None = None,
    *,
    vary: Mapping[str, Any] | None = None,
    draw: Mapping[str, Any] | None = None,
    seeds: int = 1,
    level: str = "frames",
    require: str | Sequence[str] = (),
    share: float = 0.95,
    minimise: str | Sequence[str] = (),
    plot: str | Sequence[str] = (),
    receiver: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    keep: Sequence[str | Path] = (),
) -> Reported:
    """Run designs against each other over seeds, and judge them by requirements.

    Parameters
    ----------
    scenario : Scenario, str or Path
        The settings, a TOML file, or the name of a built-in scenario.
    out : str or Path, optional
        The folder for the results. The same call resumes there. Without it nothing is kept.
    vary : mapping, optional
        For each setting a sequence of values, or text such as ``"20:400:5:log"``. Every combination is a
        design. Settings that go together are named ``"a,b"``, and have pairs for values.
    draw : mapping, optional
        Settings to draw anew for each seed: from a sequence, or from a range such as ``"0:360"``.
    seeds : int
        Cases for each design.
    level : {"frames", "predict", "measurements", "link"}
        How much is simulated.
    require : str or sequence of str, optional
        Limits on results, such as ``"realtime_rms_m<=20"``.
    share : float
        The share of a design's cases that must meet them.
    minimise : str or sequence of str, optional
        The settings that make a design dear; by default satellites, planes, power and aperture.
    plot : str or sequence of str, optional
        The results to show, in place of the main ones.
    receiver : str, optional
        ``module:factory``, in place of our receiver, as in `run`.
    workers : int, optional
        Processes; all cores by default.
    scheduler : str, optional
        The address of a Dask cluster to work on.
    overwrite : bool
        Replace what an earlier ccns job wrote in `out`.
    progress : callable, optional
        Called with the name of a stage and the fraction of it that is done.
    keep : sequence of str or Path, optional
        Files to treat as inputs, such as the one that `scenario` was loaded from.

    Returns
    -------
    Reported
        Its tables are `sweep`, with a row for each case, and `designs`. A failed case is no error.

    Raises
    ------
    InputError
        For a bad setting, requirement or file.

    Examples
    --------
    >>> import ccns
    >>> found = ccns.sweep(vary={"beacon.power_w": [50, 200, 400]}, level="link", require="edge_snr>=5")
    >>> found.summary["best"]
    [{'beacon.power_w': 200}]
    """
    if not isinstance(scenario, Scenario):
        keep, scenario = [scenario, *keep], load_scenario(scenario)
    require, minimise, plot = (
        [each] if isinstance(each, str) else each for each in (require, minimise, plot)
    )
    if out and not overwrite:
        scenario = as_stored(scenario, LAYOUT.begun(Path(out)).get("scenario"))
    plan = plan_sweep(scenario, _as_text(vary), seeds, level, _as_text(draw), receiver)
    trade = plan_trade(plan, require, share, minimise)
    required = [requirement.result for requirement in trade.requirements]
    plots = [*(plot or HEADLINES), *required, *(f"{name}_distribution" for name in required)]
    names = [
        CASES,
        "sweep.csv",
        "designs.csv",
        "summary.json",
        "report.html",
        *["scenario.toml"] * bool(require),
    ]
    names += [f"plots/{name}.png" for name in plots if name.isidentifier()]
    with nullcontext(out) if out else TemporaryDirectory() as place:
        folder = Path(place)
        inputs = [*keep, *input_files(plan.scenario, plan.choices)]
        # Only the level of measurements can still give the results of another release.
        release = None if overwrite else LAYOUT.begun(folder).get("ccns")
        if release not in (None, version("ccns")) and plan.level != "measurements":
            raise InputError(
                f"{folder}: --out: ccns {release!s:.20} began this sweep, and this release would go on with "
                "other results; finish it with that one, choose another folder, or pass --overwrite"
            )
        with LAYOUT.claim(folder, plan.job(folder), names, inputs, overwrite, repairs=[CASES]) as begin:
            begin()
            outcomes = run_sweep(plan, folder, workers, scheduler, progress)
            report = sweep_report(plan, trade, outcomes, plot, Path(out or ""))
            if out:
                report.save(folder)
    return Reported(report.summary, _report=report)


def _as_text(settings: Mapping[str, Any] | None) -> dict[str, str]:
    """As the command line spells them."""
    return {
        name: values
        if isinstance(values, str)
        else toml_value(np.array(values, object, ndmin=1).tolist())[1:-1]
        for name, values in (settings or {}).items()
    }
