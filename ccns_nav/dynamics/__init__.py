"""How satellites move: forces, trajectories, constellations, frames, the Sun and the Moon."""
