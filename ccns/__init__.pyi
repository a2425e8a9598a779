from .runs import Result, navigate, run
from .scenario import Scenario, format_scenario, load_scenario
from .sets import ImageSet

__all__ = ["ImageSet", "Result", "Scenario", "format_scenario", "load_scenario", "navigate", "run"]
