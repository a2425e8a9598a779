"""Settings of studies that draw no frames."""

from typing import Literal

from ccns.scenario.section import Section, setting

Reading = Literal["cameras", "as_stated", "one_pinhole"]

PAPER_NOISE_ARCSEC, PAPER_EMISSION_NOISE_MS = 5.0, 0.5
PAPER_MEASUREMENT = {
    "measurement.reading": "as_stated",
    "measurement.noise_arcsec": PAPER_NOISE_ARCSEC,
    "measurement.emission_noise_ms": PAPER_EMISSION_NOISE_MS,
}
"""The paper's model, which was the default in scenarios of version 1."""


class MeasurementSection(Section):
    """Gaussian noise on ideal directions, for sweeps at the level of measurements."""

    reading: Reading = setting(
        "cameras",
        "The beacons that the cameras would track. Or a reading of the paper: all within array.field_deg; or "
        "the whole hemisphere, with the noise on one pinhole's image, which gives the paper's figures.",
    )
    noise_arcsec: float = setting(
        -1.0,
        "Noise of a direction, per axis; negative takes what the light allows, or the paper's 5.",
        le=600,
    )
    attitude_noise_arcsec: float = setting(
        0.1, "Noise of the attitude, per axis; ccns predict uses it too.", gt=0, le=600
    )
    emission_noise_ms: float = setting(
        0.0, "Noise of an emission time; 0 takes what the light allows, or 0.5 with the paper.", ge=0, le=100
    )
    interval_s: float = setting(1.0, "Time between measurements.", ge=0.1, le=600)
