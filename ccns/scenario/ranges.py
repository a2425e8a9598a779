"""Several values for one setting, as `--vary` and `--draw` spell them: a list, or a range."""

import math
import re
from dataclasses import dataclass
from datetime import date, time
from typing import Any

import numpy as np

from ccns.scenario import Scenario
from ccns.scenario.reading import parse_value, setting_value
from ccns.support.seeds import stream
from ccns_core.errors import InputError

MAX_STEPS = 10_000
_MOST_CHARACTERS = 20 * MAX_STEPS
_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::\s*(\d{{1,9}})\s*)?(:\s*log\s*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Range:
    """From `low` to `high`, both included, evenly in the value or in its logarithm."""

    low: float
    high: float
    log: bool
    whole: bool

    def at(self, fraction: float) -> float:
        """The value this far along, to 12 digits, so that a step of 0.1 reads as one."""
        if self.log:
            value = self.low * (self.high / self.low) ** fraction
        else:
            value = self.low * (1 - fraction) + self.high * fraction
        return round(value) if self.whole else min(max(float(f"{value:.12g}"), self.low), self.high)

    def draw(self, generator: np.random.Generator) -> float:
        if self.whole and not self.log:
            return int(generator.integers(int(self.low), int(self.high), endpoint=True))
        return self.at(generator.random())


def draw_values(choices: dict[str, Range | list[Any]], seed: int, number: int) -> dict[str, Any]:
    """One of a seed's draws of these settings. Each has a stream of its own."""
    values = {}
    for name, options in choices.items():
        rng = stream(seed, f"draw {name}", number)
        values[name] = (
            options.draw(rng) if isinstance(options, Range) else options[rng.integers(len(options))]
        )
    return values


def split_settings(option: str, texts: list[str]) -> dict[str, str]:
    """The text after the `=` of each `section.key=...`, by name."""
    settings: dict[str, str] = {}
    for text in texts:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"{option} {text}: expected section.key=values")
        if name.lower() in settings:
            raise InputError(f"{option} {name}: given twice")
        settings[name.lower()] = values
    return settings


def parse_values(scenario: Scenario, name: str, text: str) -> Range | list[Any]:
    """`a,b,c` and `LOW:HIGH:STEPS[:log]` as a list without repeats, and `LOW:HIGH[:log]` as a range."""
    whole = type(setting_value(scenario, name)) is int
    if len(text) > _MOST_CHARACTERS or text.count(",") >= MAX_STEPS:
        raise InputError(f"{name}: more than {MAX_STEPS} values, or {_MOST_CHARACTERS} characters")
    if not (match := _RANGE.fullmatch(text)):
        return _distinct(_listed(name, text))
    span = Range(float(match[1]), float(match[2]), bool(match[4]), whole)
    if not -1e18 < span.low < span.high < 1e18:
        raise InputError(f"{name}={text}: a range goes from a lower to a higher number, within ±1e18")
    if span.log and not (span.low > 0 and math.isfinite(span.high / span.low)):
        raise InputError(f"{name}={text}: a log range starts above zero")
    if whole and not (span.low.is_integer() and span.high.is_integer()):
        raise InputError(f"{name}={text}: this setting takes whole numbers")
    if match[3] is None:
        return span
    steps = int(match[3])
    if not 2 <= steps <= MAX_STEPS:
        raise InputError(f"{name}={text}: the third number counts the values, from 2 to {MAX_STEPS}")
    return _distinct([span.at(step / (steps - 1)) for step in range(steps)])


def _listed(name: str, text: str) -> list[Any]:
    values = parse_value(f"[{text}]")
    if not isinstance(values, list):
        values = [parse_value(word.strip()) for word in text.split(",")]
    if not (values and text.strip(" ,")):
        raise InputError(f"{name}: no values given")
    if any(isinstance(value, float) and not math.isfinite(value) for value in values):
        raise InputError(f"{name}={text}: values must be finite")
    return [value.isoformat() if isinstance(value, date | time) else value for value in values]


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
