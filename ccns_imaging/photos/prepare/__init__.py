"""Stage 1: from the pixels of a file to signal, variance and mask."""
