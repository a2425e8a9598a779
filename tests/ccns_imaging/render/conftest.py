from dataclasses import dataclass, replace

import numpy as np
import pytest

from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.optics.psf import Optics
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout, Rig, Sensor
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.render.instrument import BodyMotion, Instrument
from ccns_imaging.render.renderer import Renderer
from ccns_imaging.sky.catalog import StarCatalog
from ccns_imaging.sky.model import Sky

NO_STARS = StarCatalog(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0))


@dataclass(frozen=True, eq=False)
class BeaconScene(FixedScene):
    """One beacon that circles about the y axis and repeats a pattern of chips."""

    irradiance: float = 1e-12
    angular_rate: float = 0.0
    first_phase: float = 0.0
    chip_s: float = 0.04
    pattern: tuple = (1, 0)

    def state(self, times):
        angles = self.angular_rate * times[:, None]
        return replace(
            super().state(times),
            beacon_directions=np.dstack([np.sin(angles), 0 * angles, np.cos(angles)]),
            beacon_irradiance=np.full((len(times), 1), self.irradiance),
            beacon_chip_phase=self.first_phase + times[:, None] / self.chip_s,
        )

    def chips(self, beacon, first, count):
        return np.array(self.pattern, np.uint8)[np.arange(first, first + count) % len(self.pattern)]


def _renderer(
    stars=(),
    *,
    size=(80, 48),
    camera=None,
    sigma=0.6,
    scene=None,
    readout=Readout(),  # noqa: B008
    optics=Optics(),  # noqa: B008
    detector=Detector(dark_e_per_s=0),  # noqa: B008
    motion=BodyMotion(),  # noqa: B008
    sky=None,
    background_e=0.0,
    **options,
):
    width, height = size
    camera = camera or Camera(width, height, 2000.0, 2000.0, (width - 1) / 2, (height - 1) / 2)
    rig = Rig((Sensor(camera, np.eye(3), sigma),) * 2, readout)
    instrument = Instrument(rig, optics=optics, detector=detector, motion=motion)
    catalog, unit = NO_STARS, Sky(NO_STARS, background_mag=0)
    if len(stars):
        stars = np.array(stars, float)
        directions = camera.unproject(stars[:, :2])
        fluxes = stars[:, 2] / directions[:, 2] / instrument.zero_magnitude_e(unit)
        catalog = StarCatalog(np.arange(len(stars)), directions, -2.5 * np.log10(fluxes))
    background_mag = -2.5 * np.log10(max(background_e, 1e-60) / instrument.background_e(unit)[0])
    sky = Sky(**{"catalog": catalog, "background_mag": background_mag, **(sky or {})})
    return Renderer(instrument, scene or FixedScene(np.eye(3)), sky, **{"frame_count": 10_000, **options})


def _moments(image):
    image = image.astype(float)
    y, x = np.indices(image.shape)
    places = np.stack([x.ravel(), y.ravel()])
    weights = image.ravel() / image.sum()
    centre = places @ weights
    offsets = places - centre[:, None]
    return image.sum(), centre, (offsets * weights) @ offsets.T


@pytest.fixture(scope="session")
def render():
    """Makes a renderer of stars (x, y, electrons), on a black sky unless told otherwise."""
    return _renderer


@pytest.fixture(scope="session")
def moments():
    """Gives an image's sum, centre (x, y) and covariance."""
    return _moments


@pytest.fixture(scope="session")
def beacon_scene():
    return lambda **fields: BeaconScene(np.eye(3), beacon_ids=np.array([17]), **fields)
