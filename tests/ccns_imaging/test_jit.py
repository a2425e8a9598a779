import subprocess
import sys

MODULE = """
import sys
import numpy as np
from ccns_imaging.jit import entry, kernel

@kernel
def counted(values):
    return np.cumsum(values)[-1]

@entry
def uncounted(values):
    return counted(values)

if sys.argv[1] == "compile":
    counted(np.arange(5.0))
print(uncounted(np.arange(5.0)), len(uncounted.stats.cache_hits))
"""


def test_an_entry_that_calls_a_kernel_loads_first_in_a_process(tmp_path):
    """It needs symbols of numba's runtime, which nothing has set up yet."""
    (tmp_path / "both.py").write_text(MODULE)
    command = [sys.executable, tmp_path / "both.py"]
    printed = [subprocess.check_output([*command, step], text=True) for step in ("compile", "load")]
    assert printed == ["10.0 0\n", "10.0 1\n"]
