"""What a run from frames would give, worked out without frames."""
