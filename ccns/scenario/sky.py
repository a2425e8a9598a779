"""Settings of what shines besides the beacons."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from ccns.scenario.section import FileName, Section, setting


class SkySection(Section):
    """What shines besides the beacons."""

    background: Literal["surface", "paper"] = setting(
        "surface", "The background's magnitude is per square arcsecond, or of the whole field (Eqs. 6-7)."
    )
    background_mag: float = setting(
        23.0, "V magnitude of the background, which has the Sun's colour.", ge=0, le=99
    )
    limiting_mag: float = setting(10.0, "The faintest stars drawn, in the camera's band.", ge=-30, le=30)
    catalog_file: FileName = setting("", "A table of your own stars, such as a deeper field from Gaia.")
    bundled_stars: bool = setting(True, "Draw the bundled stars that catalog_file does not list, too.")
    milky_way: bool = setting(False, "Add the glow of the stars that are too faint to be drawn.")
    zodiacal_light: bool = setting(
        False, "Its map, in place of the default background, which is its darkest."
    )
    planets: bool = setting(False, "The planets, as points.")
    sun: bool = setting(False, "The Sun's disc and stray light.")
    moon: bool = setting(False, "The Moon's disc and stray light.")
    lit_earth: bool = setting(False, "The sunlit Earth and its stray light. Unlit, it still hides stars.")
    baffle_angles_deg: list[Annotated[float, Field(ge=0, le=180)]] = setting(
        [0.0, 21.0, 30.0, 45.0, 90.0], "Rising angles from the boresight.", min_length=2, max_length=1000
    )
    baffle_leaks: list[Annotated[float, Field(gt=0, le=1)]] = setting(
        [3e-3, 1e-3, 1e-9, 1e-10, 1e-11],
        "At each angle, the fraction of a body's light that reaches the detector; none beyond the last.",
    )
    keep_out_deg: float = setting(
        0.0, "Random pointings keep the Sun, the Moon and the lit Earth this far from the axis.", ge=0, le=180
    )
    satellites: int = setting(0, "Unrelated sunlit satellites, over the whole sphere.", ge=0, le=5000)
    satellite_mag: float = setting(7.0, "The mean V magnitude of these, and of streaks.", ge=-10, le=30)
    glint_mag: float = setting(4.0, "How many magnitudes brighter they are in a glint.", ge=0, le=15)
    streaks: int = setting(0, "Steady satellites that cross each frame, in sets of pointings.", ge=0, le=1000)
    streak_deg_per_s: float = setting(1.0, "Their rate against the stars.", ge=0, le=20)
    target_file: FileName = setting("", "A table of your own targets: positions, magnitudes and drifts.")
    target_orbit_file: FileName = setting("", "Element sets or orbits of your own sunlit targets.")
    target_mag: float = setting(5.0, "Their V magnitude at 1000 km, half lit.", ge=-10, le=30)

    def _conflicts(self) -> Iterator[str]:
        if not (self.bundled_stars or self.catalog_file):
            yield "bundled_stars = false needs a catalog_file; for no stars, set limiting_mag = -30"
        angles = self.baffle_angles_deg
        if len(angles) != len(self.baffle_leaks):
            yield f"baffle_angles_deg has {len(angles)} values, baffle_leaks {len(self.baffle_leaks)}"
        if sorted(set(angles)) != angles:
            yield "baffle_angles_deg must rise"
