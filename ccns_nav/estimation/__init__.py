"""From a whole arc of sightings to a clock and an orbit."""
