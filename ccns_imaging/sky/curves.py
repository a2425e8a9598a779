"""Filter curves by name."""

from pathlib import Path

import numpy as np

from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.photometry import Band


def named_band(name: str) -> Band:
    """The shape of one of speclite's filters, such as "bessell-V", in any case. It peaks at 1.

    A survey's curve holds its own telescope's losses, and others are scaled to an area of 1.
    """
    from speclite import filters

    folder = Path(filters.get_path_of_data_file("filters"))
    names = {path.stem.lower(): path.stem for path in folder.glob("*.ecsv")}
    if name.lower() not in names:
        group = name.lower().partition("-")[0]
        alike = [known for key, known in names.items() if key.startswith(f"{group}-")]
        choices = sorted(alike or {f"{known.partition('-')[0]}-…" for known in names.values()})
        raise ImagingError(f"{name!r} is not one of {', '.join(choices)}")
    curve = filters.load_filter(names[name.lower()])
    shape = np.maximum(curve.response / curve.response.max(), 0)
    return Band(tuple((curve.wavelength / 10).tolist()), tuple(shape.tolist()))
