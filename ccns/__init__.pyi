from .receiver.receiver import Receiver as Receiver, ReceiverState as ReceiverState
from .receiver.second_pass import SecondPass as SecondPass
from .runs.pipeline import Result as Result, navigate as navigate, run as run
from .runs.simulator import Simulator as Simulator
from .runs.sources import open_frames as open_frames
from .scenario import Scenario as Scenario, format_scenario as format_scenario, load_scenario as load_scenario
from .scenario.a_priori import APrioriData as APrioriData, ErrorLevels as ErrorLevels
from .scenario.orbit_files import read_orbit as read_orbit
from .scenario.receiver import ReceiverSettings as ReceiverSettings
from .sets import ImageSet as ImageSet, WriteSummary as WriteSummary
from .studies.link.report import link as link
from .studies.predict.report import predict as predict
from .studies.sweep.study import sweep as sweep
from .support import InputError as InputError
from .support.report import Reported as Reported
