"""Compiled code that lays light on windows."""
