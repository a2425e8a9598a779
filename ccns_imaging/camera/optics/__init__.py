"""How the lens spreads and dims light."""
