import os
import subprocess
import sys

CALLEE = """
from ccns_core.jit import helper

@helper
def scaled(x):
    return {factor} * x
"""
CALLER = """
from ccns_callee import scaled
from ccns_core.jit import kernel

@kernel
def caller(x):
    return scaled(x) + 1

print(caller(5), len(caller.stats.cache_hits))
"""


def result_and_cache_hits(folder, factor, **variables):
    (folder / "ccns_callee.py").write_text(CALLEE.format(factor=factor))
    (folder / "caller.py").write_text(CALLER)
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | variables
    return subprocess.check_output([sys.executable, "-B", folder / "caller.py"], text=True, env=environment)


def test_a_kernel_is_cached_until_a_callee_in_another_file_changes(tmp_path):
    printed = [result_and_cache_hits(tmp_path, k, XDG_CACHE_HOME=str(tmp_path / "cache")) for k in (2, 2, 3)]
    assert printed == ["11 0\n", "11 1\n", "16 0\n"]


def test_kernels_are_cached_without_a_writable_home(tmp_path):
    """Root ignores permissions, but nobody can write below a plain file."""
    (tmp_path / "home").touch()
    variables = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "TMPDIR": str(tmp_path)}
    assert [result_and_cache_hits(tmp_path, 2, **variables) for _ in range(2)] == ["11 0\n", "11 1\n"]
    assert list(tmp_path.glob("ccns-*/*/*/*.nbi"))
