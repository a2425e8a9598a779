"""Every speed comparison in one table; exits 1 on a regression. `--quick` leaves out the larger jobs."""

import sys

from benchmarks import centroid, chain, plate_solving, render, sets
from benchmarks.harness import format_rows

if __name__ == "__main__":
    rows = [*render.rows(), *centroid.rows(), *plate_solving.rows(), *sets.rows(), *chain.rows()]
    rows += [] if "--quick" in sys.argv else [*chain.long_rows(), *chain.scaling_rows()]
    print(format_rows(rows))
    sys.exit(not all(row.met for row in rows))
