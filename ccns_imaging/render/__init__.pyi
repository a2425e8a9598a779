from .fixed_scene import FixedScene as FixedScene
from .gyro import Gyro as Gyro
from .instrument import (
    BodyMotion as BodyMotion,
    Instrument as Instrument,
    SensorDifferences as SensorDifferences,
)
from .labels import SourceLabels as SourceLabels
from .renderer import Renderer as Renderer
from .scene import Scene as Scene, SceneState as SceneState
from .turning import Turning as Turning, measure_turning as measure_turning
