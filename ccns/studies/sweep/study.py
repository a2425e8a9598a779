"""`sweep`: plan the cases, run them into a folder, and report."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ccns.scenario import Scenario, load_scenario
from ccns.scenario.digests import input_files
from ccns.scenario.reading import as_stored
from ccns.studies.sweep.case import CASES
from ccns.studies.sweep.plan import Sweep
from ccns.studies.sweep.report import HEADLINES, sweep_report
from ccns.studies.sweep.trade import Trade
from ccns.support.progress import Progress, silent
from ccns.support.report import Reported
from ccns.support.resuming import Layout
from ccns_core.errors import InputError

LAYOUT = Layout("sweep.json", "ccns-sweep", 2)
_FILES = (CASES, "sweep.csv", "designs.csv", "summary.json", "report.html")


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
    overwrite, progress, keep : optional
        As in `run`.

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
    require, minimise, plot = ([v] if isinstance(v, str) else v for v in (require, minimise, plot))
    begun = LAYOUT.begun(Path(out)) if out and not overwrite else {}
    plan = Sweep(as_stored(scenario, begun.get("scenario")), vary or {}, draw or {}, seeds, level, receiver)
    trade = Trade(plan, require, share, minimise)
    # Only the level of measurements can still give the results of another release.
    if begun.get("ccns") not in (None, version("ccns")) and level != "measurements":
        raise InputError(
            f"{out}: --out: ccns {begun['ccns']!s:.20} began this sweep, and this release would go on with "
            "other results; finish it with that one, choose another folder, or pass --overwrite"
        )
    plots = [each.result + end for each in trade.requirements for end in ("", "_distribution")]
    names = [*_FILES, *["scenario.toml"] * bool(require)]
    names += [f"plots/{name}.png" for name in [*(plot or HEADLINES), *plots] if name.isidentifier()]
    inputs = [*keep, *input_files(plan.scenario, plan.choices)]
    with nullcontext(out) if out else TemporaryDirectory() as place:
        folder = Path(place)
        with LAYOUT.claim(folder, plan.job(folder), names, inputs, overwrite, repairs=[CASES]) as begin:
            begin()
            cases = plan.run(folder, workers, scheduler, progress)
            report = sweep_report(trade, cases, plot, Path(out or ""))
            if out:
                report.save(folder)
    return Reported(report.summary, _report=report)
