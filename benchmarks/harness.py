"""Timing, and the table in which every benchmark reports."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One comparison. `ours` and `theirs` are seconds for the same work; `agreement` says how outputs match.

    `target` is the limit that guards against a regression: `ratio` must be at least that or, with `at_most`,
    no more. A row without one only informs.
    """

    work: str
    peer: str
    ours: float
    theirs: float
    ratio: float
    target: float | None = None
    agreement: str = ""
    at_most: bool = False

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def best_times(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The least CPU time of each job, after one untimed call. Jobs take turns, so all meet the same load."""
    for job in jobs:
        job()
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = clock()
            job()
            best[i] = min(best[i], clock() - start)
    return best


def best_time(
    job: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> float:
    """`best_times` for one job."""
    return best_times(job, repeats=repeats, clock=clock)[0]


def format_rows(rows: Iterable[Row]) -> str:
    """A Markdown table."""
    lines = [
        "| Work | Against | Ours | Theirs | Ratio | Limit | Agreement |",
        "|---|---|---|---|---|---|---|",
    ]
    for row in rows:
        limit = "" if row.target is None else f"{'≤' if row.at_most else '≥'} {row.target:g}×"
        ratio = f"{row.ratio:.0f}×" if row.ratio >= 100 else f"{row.ratio:.3g}×"
        times = _duration(row.ours), _duration(row.theirs)
        cells = row.work, row.peer, *times, ratio, limit + ("" if row.met else " FAILED"), row.agreement
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _duration(seconds: float) -> str:
    scale, unit = next((s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= s)
    value = seconds / (scale or 1e-9)
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"
