"""Speed, memory and long accuracy runs. Each module runs as `python -m benchmarks.NAME`."""
