"""Stage 2: the image of a star, from the stars themselves."""
