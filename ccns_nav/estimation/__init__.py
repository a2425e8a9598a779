"""From sightings to fixes, a clock and an orbit."""
