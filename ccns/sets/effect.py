"""A user's own effect: a function of the image. Only a command or a call names one, never a file."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ccns_core.arrays import Pixels
from ccns_core.errors import InputError
from ccns_imaging.centroid import load_function

Effect = str | Callable[..., Any]
_loaded = lru_cache(maxsize=2)(load_function)


def effect_name(effect: Effect) -> str:
    """What a manifest records of an effect."""
    if isinstance(effect, str):
        return effect
    named = effect if hasattr(effect, "__qualname__") else type(effect)
    return f"{named.__module__}:{named.__qualname__}"


def apply_effect(effect: Effect, counts: Pixels, bits: int, generator: np.random.Generator) -> Pixels:
    """Call `effect(image)`, with `rng` too if it names that, and round its answer to counts."""
    function = _loaded(effect, "effect") if isinstance(effect, str) else effect
    try:
        extras = {"rng": generator} if "rng" in inspect.signature(function).parameters else {}
    except ValueError:  # Compiled functions need not have a signature.
        extras = {}
    try:
        image = np.asarray(function(counts.astype(float), **extras), float)
    except Exception as error:  # The user's code may raise anything.
        raise InputError(f"effect {effect_name(effect)}: raised {type(error).__name__}: {error}") from error
    if image.shape != counts.shape or np.isnan(image).any():
        raise InputError(
            f"effect {effect_name(effect)}: must return an image of shape {counts.shape}, without NaN"
        )
    return np.rint(image.clip(0, 2**bits - 1)).astype(np.uint16)
