"""From light to charge to counts."""
