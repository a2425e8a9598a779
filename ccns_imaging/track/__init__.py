"""From frames to identified beacons and stars."""
