"""Stage 4: what each source is, and how well its position is known."""
