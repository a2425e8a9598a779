from .fixed_scene import FixedScene as FixedScene
from .instrument import (
    BodyMotion as BodyMotion,
    Gyro as Gyro,
    Instrument as Instrument,
    SensorDifferences as SensorDifferences,
)
from .labels import SourceLabels as SourceLabels
from .renderer import Renderer as Renderer
from .scene import (
    Scene as Scene,
    SceneState as SceneState,
    Turning as Turning,
    measure_turning as measure_turning,
)
