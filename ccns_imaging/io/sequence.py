"""The frames of many files: images, folders of them, cubes and videos."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ccns_core.errors import error_context
from ccns_core.names import legible
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image
from ccns_imaging.io.reading import count_planes, read_image
from ccns_imaging.io.video import CompressedVideo, SerVideo, open_video

_SUFFIXES = re.compile(
    r"\.(fits?|fts|fz|png|tiff?|dng|jpe?g|ser|avi|mp4|m4v|mov|mkv|webm|mpe?g|wmv)(\.gz|\.bz2|\.xz)?$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class SequenceFrame:
    """One frame of a sequence, or the reason why it cannot be read.

    Attributes
    ----------
    path, index : its file, and its place in that file from 0.
    name : the path, and the index if the file has several frames.
    image : None if there is an `error`, whose message names the file.
    """

    path: Path
    index: int
    name: str
    image: Image | None
    error: ImagingError | None = None


@dataclass(frozen=True)
class _File:
    path: Path
    count: int = 1
    video: SerVideo | CompressedVideo | None = None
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
        self._files = [_opened(path, hdu) for path in self.paths]

    def __len__(self) -> int:
        return sum(file.count if self._plane is None else 1 for file in self._files)

    def __iter__(self) -> Iterator[SequenceFrame]:
        for file in self._files:
            for index, content in enumerate(self._contents(file), 0 if file.error else self._plane or 0):
                name = legible(f"{file.path}[{index}]" if file.count > 1 else str(file.path))
                image, error = (content, None) if isinstance(content, Image) else (None, content)
                yield SequenceFrame(file.path, index, name, image, error)

    def _contents(self, file: _File) -> Iterator[Image | ImagingError]:
        if file.error:
            yield file.error
        elif file.video:
            index = self._plane or 0
            try:
                if not 0 <= index < file.count:
                    raise ImagingError(f"plane: there is no frame {index}; the video has {file.count}")
                for image in islice(file.video.frames(index), None if self._plane is None else 1):
                    yield image
                    index += 1
            except (ImagingError, OSError) as error:
                yield ImagingError(f"{file.path}: frame {index}: {error}")
        else:
            for index in range(file.count) if self._plane is None else [self._plane]:
                try:
                    yield read_image(file.path, self._hdu, index)
                except ImagingError as error:
                    yield error


def _listed(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    with error_context(path, ImagingError):
        files = [file for file in path.iterdir() if _SUFFIXES.search(file.name) and file.name[0] != "."]
    if not files:
        raise ImagingError(f"{path}: the folder holds no image or video")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))


def _opened(path: Path, hdu: int | str | None) -> _File:
    try:
        with path.open("rb") as file:
            video = open_video(path, file.read(16))
    except (OSError, ImagingError) as error:
        return _File(path, error=ImagingError(f"{path}: {getattr(error, 'strerror', None) or error}"))
    return _File(path, max(video.count, 1), video) if video else _File(path, count_planes(path, hdu))
