"""Which cases meet the requirements, which designs comply, and which of those no other beats."""

import re
import shlex
from collections.abc import Sequence
from itertools import compress
from numbers import Real
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccns.scenario import format_scenario
from ccns.scenario.toml_text import toml_value
from ccns.studies.sweep.case import Case
from ccns.studies.sweep.plan import Sweep
from ccns.support.page import MOST_LINES, MOST_ROWS, panels, plain_log, with_legend
from ccns.support.report import Report, Row
from ccns.support.statistics import CONFIDENCE, rate_interval
from ccns_core.arrays import Bools, Floats
from ccns_core.errors import InputError

_REQUIREMENT = re.compile(r"\s*(\w+)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_SIGNS = {"<=": np.less_equal, ">=": np.greater_equal, "<": np.less, ">": np.greater}
_COSTS = ("constellation.satellites", "constellation.planes", "beacon.power_w", "sensor.aperture_m")
_PERCENTILES = (5, 50, 95)


class Requirement:
    """A limit on one result. `worse` is 1 for an upper limit, and -1 for a lower one."""

    def __init__(self, text: str) -> None:
        if not (match := _REQUIREMENT.fullmatch(text)):
            example = "'realtime_rms_m<=20'"
            raise InputError(f"--require {text}: expected a result, a sign and a number: {example}")
        self.result, self.sign, self.limit = match[1], match[2], float(match[3])
        self.worse = 1 if "<" in self.sign else -1

    def __str__(self) -> str:
        return f"{self.result} {self.sign} {self.limit:g}"

    def values(self, cases: Sequence[Case]) -> Floats:
        """A case that failed, found no orbit or lacks the result is infinitely bad."""
        values = np.array([c.results.get(self.result) if c.status == "ok" else None for c in cases], float)
        return np.where(np.isnan(values), self.worse * np.inf, values)


class Trade:
    """A design complies if this `share` of its cases meets all the requirements.

    The `costs` are settings: by default, those of the usual ones that are varied.
    """

    def __init__(self, sweep: Sweep, require: Sequence[str], share: float, minimise: Sequence[str]) -> None:
        self.sweep, self.requirements, self.share = sweep, list(map(Requirement, require)), share
        self.costs = list(minimise) or [name for name in _COSTS if name in sweep.varied]
        if not 0 < share <= 1:
            raise InputError(f"--share: {share:g} is not a share above 0 and up to 1, such as 0.95")
        if minimise and not require:
            raise InputError("--minimise: chooses among the designs that comply, so it needs --require")
        for name in minimise:
            if not all(isinstance(value, Real) for value in sweep.varied.get(name, [None])):
                raise InputError(f"--minimise {name}: is not among the numbers that --vary varies")

    def meets(self, cases: Sequence[Case]) -> Bools:
        return np.all([_SIGNS[each.sign](each.values(cases), each.limit) for each in self.requirements], 0)

    def best(self, complies: Bools) -> Bools:
        """Those that comply, where no other that does is cheaper in one cost and no dearer in any."""
        costs = np.array([[design[name] for name in self.costs] for design in self.sweep.designs], float)
        rivals = costs[complies]
        return complies & [not ((rivals <= own).all(1) & (rivals < own).any(1)).any() for own in costs]

    def judge(self, report: Report, cases: Sequence[Case], rows: list[Row], folder: Path) -> None:
        """Report the verdict, and each design's figures, which its row gains too."""
        designs, seeds = self.sweep.designs, self.sweep.seeds
        counts = self.meets(cases).reshape(-1, seeds).sum(axis=1)
        best = self.best(complies := counts / seeds >= self.share)
        values = {each: each.values(cases).reshape(-1, seeds) for each in self.requirements}
        shown, headings = [], {name: name for name in [*self.sweep.varied, "verdict", "meets", "interval"]}
        for k, row in enumerate(rows):
            low, high = rate_interval(int(counts[k]), seeds)
            row |= {"share": counts[k] / seeds, "share_low": low, "share_high": high}
            row |= {"complies": bool(complies[k]), "best": bool(best[k])}
            for each, found in values.items():
                levels = np.percentile(found[k], _PERCENTILES, method="inverted_cdf").tolist()
                row |= {f"{each.result}_p{p}": v for p, v in zip(_PERCENTILES, levels, strict=True)}
            words = {"meets": f"{counts[k]} of {seeds}", "interval": f"{low:.0%} to {high:.0%}"}
            shown.append(row | words | {"verdict": "best" if best[k] else "complies" if complies[k] else ""})
        for each in self.requirements:
            headings |= {f"{each.result}: {p}%": f"{each.result}_p{p}" for p in _PERCENTILES[1 :: each.worse]}
        report.summary |= {"complying": int(complies.sum()), "best": list(compress(designs, best))}

        wanted = f"{' and '.join(map(str, self.requirements))} in {100 * self.share:g}% of their cases"
        report.verdict(f"{complies.sum()} of {len(designs)} designs have {wanted}.", bool(complies.any()))
        report.text(
            f"A case with no orbit is a miss. Each end of an interval has {CONFIDENCE:.0%} confidence. "
            + f"The best are those that no other beats on {', '.join(self.costs)}." * bool(self.costs)
        )
        if self.sweep.level == "predict" and any(each.result.endswith("_rms_m") for each in values):
            report.remark(["a prediction is an RMS over runs; single ones scatter up to realtime_rms_95_m"])
        report.rows(headings, [shown[k] for k in np.lexsort((-counts, ~complies, ~best))[:MOST_ROWS]])

        report.attach("scenario.toml", format_scenario(self.sweep.scenario, folder))
        if best.any() and self.sweep.level != "frames":
            first = self.requirements[0]
            worst = np.arange(0, len(cases), seeds) + np.argmax(first.worse * values[first], axis=1)
            _add_commands(report, [cases[k] for k in worst[best][:MOST_LINES]], folder)
        # Those nearest to the verdict's edge: the best, and then the misses that came closest.
        chosen = np.lexsort((-counts, complies, ~best))[:MOST_LINES]
        labels = [", ".join(map(str, designs[k].values())) + " (best)" * int(best[k]) for k in chosen]
        for each, found in values.items():
            if np.isfinite(found[chosen]).any():
                caption = f"{each.result} over the seeds, for the best designs and the nearest misses."
                drawing = self._distribution, each, found[chosen], labels
                report.plot(f"plots/{each.result}_distribution.png", caption, *drawing)

    def _distribution(self, limit: Requirement, values: Floats, labels: list[str]) -> Figure:
        figure, axes = panels(1, 1)
        ends = np.percentile([*values[np.isfinite(values)], limit.limit], [0, 100])
        for own, label in zip(values, labels, strict=True):
            steps = np.unique([*ends, *own[np.isfinite(own)]])[:: limit.worse]
            shares = np.searchsorted(np.sort(limit.worse * own), limit.worse * steps, "right") / len(own)
            axes.step([steps[0], *steps], [0, *shares], where="post", label=label)
        axes.axvline(limit.limit, color="k", ls="--", lw=1)
        axes.axhline(self.share, color="k", ls=":", lw=1)
        axes.set(xlabel=limit.result, ylabel=f"Cases at or {'below' if limit.worse > 0 else 'above'} it")
        axes.yaxis.set_major_formatter("{x:.0%}")
        plain_log(axes, "x", if_wide=True)
        title = ",\n".join(self.sweep.varied)
        return with_legend(figure, "outside right upper", ncols=1, fontsize="small", title=title)


def _add_commands(report: Report, cases: list[Case], folder: Path) -> None:
    report.lines.append("")
    report.say("Confirm a best design from frames, on its worst case:")
    for case in cases:
        words = [f"--set={name}={toml_value(value)}" for name, value in case.settings.items()]
        words += [f"--seed={case.seed}", f"--out=case-{case.number}"]
        report.text(shlex.join(["ccns", "run", "scenario.toml", *words]))
        report.lines.append(shlex.join(["ccns", "run", str(folder / "scenario.toml"), *words]))
