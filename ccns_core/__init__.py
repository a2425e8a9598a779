"""What every package shares: errors, array types, files and tables. It imports nothing of ours."""
