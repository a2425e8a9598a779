"""Built-in scenarios and the published values of the paper."""
