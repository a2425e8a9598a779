"""From the sightings of one epoch to a position."""
