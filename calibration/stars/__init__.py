"""Attitude, lenses and mountings from the stars."""
