"""Validated settings, kept apart from the physics that they configure."""

from ccns.scenario.model import Scenario
from ccns.scenario.reading import changed, load_scenario, parse_setting
from ccns.scenario.toml_text import format_scenario

__all__ = ["Scenario", "changed", "format_scenario", "load_scenario", "parse_setting"]
