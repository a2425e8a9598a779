"""The one line that tells a command's user why its first run is slow. A library call stays silent."""

import atexit
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

# Worker processes inherit this variable. It names a file that the first of them to compile creates.
_MARKER_VARIABLE = "CCNS_COMPILE_MARKER"


def enable_compile_notice() -> None:
    """From now on, let this process or one of its workers announce compiling, once."""
    marker = Path(tempfile.gettempdir()) / f"ccns-compiling-{os.urandom(8).hex()}"
    os.environ[_MARKER_VARIABLE] = str(marker)
    atexit.register(marker.unlink, missing_ok=True)


def announce_compiling() -> None:
    """Print the notice on standard error, if it is enabled and has not been printed."""
    if marker := os.environ.get(_MARKER_VARIABLE):
        with suppress(OSError):
            Path(marker).touch(exist_ok=False)
            print("ccns: compiling what this command needs; later runs skip this", file=sys.stderr)
