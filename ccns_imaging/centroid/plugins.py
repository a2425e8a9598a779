"""Users' own centroiders, named as `module:function` or `file.py:function`."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.centroid.estimators import Estimator
from ccns_imaging.errors import ImagingError


def load_function(name: str, role: str) -> Callable[..., Any]:
    """Import a user's function. An error calls it by its `role`, such as "centroider"."""
    module_name, _, function_name = name.rpartition(":")
    try:
        function = getattr(_import(module_name), function_name)
    except Exception as error:  # Importing runs the user's code, which may raise anything.
        raise ImagingError(f"{role} {name!r}: cannot be loaded: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise ImagingError(f"{role} {name!r}: {function_name} is not a function")
    return function


def load_estimator(name: str) -> Estimator:
    """Wrap `function(stamp) -> (x, y)`. It also gets `psf_sigma` and `pixel_variance` if it names them."""
    function = load_function(name, "centroider")
    try:
        parameters = set(inspect.signature(function).parameters)
    except ValueError:  # Compiled functions need not have a signature.
        parameters = set()

    def estimator(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
        xy = np.empty((len(stamps), 2))
        for n, (stamp, variance) in enumerate(zip(stamps, pixel_variance, strict=True)):
            extras = {"psf_sigma": psf_sigma, "pixel_variance": float(variance)}
            try:
                answer = function(stamp.copy(), **{key: extras[key] for key in parameters & extras.keys()})
            except Exception as error:
                raise ImagingError(
                    f"centroider {name!r}: raised {type(error).__name__}: {error}; return NaN for no answer"
                ) from error
            try:
                xy[n] = np.nan if answer is None else np.array(answer, float).reshape(2)
            except (TypeError, ValueError):
                raise ImagingError(f"centroider {name!r}: must return (x, y), not {answer!r:.80}") from None
        return xy

    return estimator


def source_file(name: str) -> Path | None:
    """The file of the module in `module:function`; None for a built-in centroider."""
    module_name = name.rpartition(":")[0]
    file = getattr(_import(module_name), "__file__", None) if module_name else None
    return Path(file) if file and Path(file).is_file() else None


def _import(name: str) -> ModuleType:
    """An installed command does not search the current folder, where users keep their own module."""
    path = Path(name if name.endswith(".py") else name.replace(".", "/") + ".py")
    if not name.endswith(".py") and not path.is_file():
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(f"_ccns_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # For the modules beside it.
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(folder)
    return module
