"""Where a receiver gets its pixels."""
