from .detector.information import charge_information as charge_information
from .detector.model import (
    GENERIC_FILTERS as GENERIC_FILTERS,
    ColourMosaic as ColourMosaic,
    Detector as Detector,
)
from .detector.pattern import PixelMaps as PixelMaps
from .detector.readout import read_stamps as read_stamps
from .optics.gaussian import FWHM_PER_SIGMA as FWHM_PER_SIGMA
from .optics.psf import (
    Airy as Airy,
    Gaussian as Gaussian,
    Moffat as Moffat,
    Optics as Optics,
    Psf as Psf,
    PsfGrid as PsfGrid,
    Sampled as Sampled,
)
from .optics.stamps import psf_stamps as psf_stamps
from .projection import IS_FISHEYE as IS_FISHEYE, Camera as Camera, project_all as project_all
from .rig import (
    RIG_FORMAT as RIG_FORMAT,
    RIG_VERSION as RIG_VERSION,
    Readout as Readout,
    Rig as Rig,
    Sensor as Sensor,
    read_rig as read_rig,
    ring_mountings as ring_mountings,
    write_rig as write_rig,
)
