from .aem import UNIT_TOLERANCE as UNIT_TOLERANCE, parse_aem as parse_aem
from .ccsds import message_kind as message_kind
from .messages import format_ephemerides as format_ephemerides
from .orbit_files import OrbitFiles as OrbitFiles
from .records import parse_dates as parse_dates
