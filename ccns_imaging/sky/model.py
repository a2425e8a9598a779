"""What shines in the sky besides the beacons, and how brightly."""

from dataclasses import dataclass, field

from ccns_core.arrays import Floats
from ccns_imaging.sky.bodies import Bodies
from ccns_imaging.sky.catalog import StarCatalog
from ccns_imaging.sky.photometry import Band
from ccns_imaging.sky.targets import SpaceObjectPopulation, Targets


@dataclass(frozen=True, eq=False)
class Sky:
    """Stars, an even background in magnitudes per square arcsecond, bright bodies and passing satellites.

    Every magnitude is in the cameras' band, whose `Band.zero_point` is given.
    `glow` adds to the background: a map, as the module of that name describes.
    """

    catalog: StarCatalog
    zero_point: float = field(default_factory=lambda: Band.top_hat(550.0, 88.0).zero_point)
    background_mag: float = 23.0
    limiting_mag: float = 99.0
    bodies: Bodies = field(default_factory=Bodies)
    space_objects: SpaceObjectPopulation = field(default_factory=SpaceObjectPopulation)
    targets: tuple[Targets, ...] = ()
    glow: Floats | None = None
