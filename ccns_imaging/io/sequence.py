"""The frames of many files: images, folders of them, cubes and videos."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ccns_core.errors import error_context
from ccns_core.files import legible
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image
from ccns_imaging.io.reading import count_planes, open_planes, read_image

_SUFFIXES = re.compile(
    r"\.(fits?|fts|fz|png|tiff?|dng|jpe?g|ser|avi|mp4|m4v|mov|mkv|webm|mpe?g|wmv)(\.gz|\.bz2|\.xz)?$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class SequenceFrame:
    """One frame of a sequence, or the reason why it cannot be read."""

    path: Path
    index: int  # its place in that file, from 0
    name: str  # the path, and the index if the file has several frames
    image: Image | None  # None if there is an `error`, whose message names the file
    error: ImagingError | None = None


class ImageSequence:
    """Iterates over every frame of some files, reading one at a time. A bad frame does not stop the rest.

    Its length is the number of frames that the files claim to hold.

    Parameters
    ----------
    paths : image files, FITS cubes, TIFF stacks, videos, and folders of these. A folder's files are known
        by their suffix, and taken in the order of their names, with numbers compared as numbers.
    hdu : number or name of the extension to read in FITS files.
    plane : if given, the only frame to take from each file, from 0.

    Raises
    ------
    ImagingError
        If a folder cannot be listed or holds no image.
    """

    def __init__(
        self, paths: Iterable[Path | str], hdu: int | str | None = None, plane: int | None = None
    ) -> None:
        self._hdu, self._plane = hdu, plane
        self.paths = [file for path in map(Path, paths) for file in _listed(path)]
        self._counts = [count_planes(path, hdu) for path in self.paths]

    def __len__(self) -> int:
        return sum(self._counts) if self._plane is None else len(self.paths)

    def __iter__(self) -> Iterator[SequenceFrame]:
        for path, count in zip(self.paths, self._counts, strict=True):
            for index, (image, error) in enumerate(self._contents(path), self._plane or 0):
                name = legible(f"{path}[{index}]" if count > 1 else str(path))
                yield SequenceFrame(path, index, name, image, error)

    def _contents(self, path: Path) -> Iterator[tuple[Image | None, ImagingError | None]]:
        try:
            if self._plane is not None:
                yield read_image(path, self._hdu, self._plane), None
                return
            with open_planes(path, self._hdu) as planes:
                for index in itertools.count():
                    try:
                        if (image := planes.decode(index)) is None:
                            return
                        yield image, None
                    except ImagingError as error:
                        yield None, error
        except ImagingError as error:
            yield None, error


def _listed(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    with error_context(path, ImagingError):
        files = [file for file in path.iterdir() if _SUFFIXES.search(file.name) and file.name[0] != "."]
    if not files:
        raise ImagingError(f"{path}: the folder holds no image or video")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
