import os
import subprocess
import sys

import pytest

from ccns.support.parallel import core_count, thread_limits

_COUNT_AFTER_A_COMMAND = """
import contextlib, sys, psutil
from ccns.cli import main
sys.argv = ["ccns", "--version"]
with contextlib.suppress(SystemExit):
    main()
import numpy
print(psutil.Process().num_threads())
"""


def threads_in_a_command(**variables):
    environment = {name: value for name, value in os.environ.items() if name not in thread_limits()}
    command = [sys.executable, "-c", _COUNT_AFTER_A_COMMAND]
    return int(subprocess.check_output(command, env=environment | variables).split()[-1])


@pytest.mark.skipif(sys.platform != "linux" or core_count() < 2, reason="needs OpenBLAS and two cores")
def test_a_command_starts_no_threads_for_linear_algebra_unless_asked():
    assert threads_in_a_command() == 1
    assert threads_in_a_command(OPENBLAS_NUM_THREADS="2") == 2
