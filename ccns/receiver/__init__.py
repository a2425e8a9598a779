"""From pixels to an orbit, knowing only what a receiver in flight would know."""
