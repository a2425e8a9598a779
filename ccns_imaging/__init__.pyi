from .camera import Camera as Camera, Readout as Readout, Rig as Rig, Sensor as Sensor
from .centroid import (
    Centroids as Centroids,
    Flag as Flag,
    PsfModel as PsfModel,
    centroid_bound as centroid_bound,
    fit_stamps as fit_stamps,
)
from .errors import ImagingError as ImagingError, MissingFrameError as MissingFrameError
from .io import (
    FrameSource as FrameSource,
    Image as Image,
    Recording as Recording,
    WindowPixels as WindowPixels,
    Windows as Windows,
    read_image as read_image,
)
from .photos import (
    ImageModel as ImageModel,
    Sources as Sources,
    find_sources as find_sources,
    find_sources_fast as find_sources_fast,
)
from .sky import Band as Band, StarCatalog as StarCatalog, load_catalog as load_catalog
