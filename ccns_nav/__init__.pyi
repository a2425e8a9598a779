from .dynamics.almanac import Almanac as Almanac
from .dynamics.bodies import earth_velocity as earth_velocity
from .dynamics.constellation import Constellation as Constellation, walker as walker
from .dynamics.forces import ForceModel as ForceModel, propagate as propagate
from .dynamics.kepler import state_from_elements as state_from_elements
from .dynamics.trajectory import Trajectory as Trajectory
from .epoch import Epoch as Epoch
from .errors import NavError as NavError
from .estimation.arc import BurnEstimate as BurnEstimate
from .estimation.clock import Clock as Clock
from .estimation.faults import Fault as Fault
from .estimation.navigate import (
    NavigationOptions as NavigationOptions,
    Solution as Solution,
    navigate as navigate,
)
from .estimation.orbit import Orbit as Orbit
from .estimation.orbit_from_fixes import fit_orbit_to_fixes as fit_orbit_to_fixes
from .estimation.sequential.filter import (
    FilterEstimate as FilterEstimate,
    FilterFlag as FilterFlag,
    SequentialFilter as SequentialFilter,
)
from .files.messages import format_oem as format_oem, format_tdm as format_tdm
from .files.orbit_files import read_constellation as read_constellation, read_trajectory as read_trajectory
from .files.tdm import TrackingAngles as TrackingAngles, read_tdm as read_tdm
from .geometry import Apparent as Apparent, apparent as apparent, rac_axes as rac_axes
from .positioning.fixes import Fixes as Fixes, FixFlag as FixFlag, solve_fixes as solve_fixes
from .sightings import Attitudes as Attitudes, Sightings as Sightings
