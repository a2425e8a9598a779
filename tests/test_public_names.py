import importlib
import subprocess
import sys

import pytest


@pytest.mark.parametrize("package", ["ccns", "ccns_imaging", "ccns_nav", "calibration"])
def test_every_public_name_loads_and_is_explained(package):
    module = importlib.import_module(package)
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_help_loads_no_heavy_library():
    probe = "import sys, ccns.cli; print({'numpy', 'numba', 'astropy', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
