"""Orbit files in, and orbit and tracking messages out."""
