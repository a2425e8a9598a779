"""From a whole arc of sightings to a clock and an orbit."""

from ccns_nav.estimation.options import prior_orbit, snapshot_sigma_m
from ccns_nav.estimation.orbit_from_fixes import transitions
from ccns_nav.estimation.sequential.analysis import CovarianceAnalysis

__all__ = ["CovarianceAnalysis", "prior_orbit", "snapshot_sigma_m", "transitions"]
