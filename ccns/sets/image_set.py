"""An image set as a lazy sequence."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, overload

from astropy.table import Table

from ccns.scenario import Scenario, load_scenario
from ccns.sets.folder import SetJob, WriteSummary, write_set
from ccns.sets.index import image_row, read_index
from ccns.sets.manifest import Storage, read_stored_names
from ccns.sets.recipe import checked_recipe
from ccns.sets.truth import KINDS, columns_of, labels_table, read_labels
from ccns.support.parallel import plain_interrupts
from ccns.support.progress import silent
from ccns_core.arrays import Pixels
from ccns_core.errors import InputError
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import read_counts


class ImageSet(Sequence[tuple[Pixels, Table]]):
    """A sequence of `(image, labels)`: uint16 counts, and a table of every source on them.

    An image is rendered, or read, only when it is asked for, and is the same in any order. Images run
    through the sensors of frame 0, then those of frame 1, and so on. A slice is as lazy as the set,
    and both can be pickled, as a data loader's workers need.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, its file or a built-in name.
    frames : int, optional
        Frames of each sensor; by default one, or one for each given pointing.
    sensors : sequence of int, optional
        By default all for a sequence, and the first for pointings.
    pointing : str, Path or sequence
        "sequence" flies the scenario, and "random" gives each frame its own attitude. Or give RA, Dec and
        roll in degrees, a list of those, or a table's file, as `ccns render --pointing` takes it.
    draws : mapping of str to str, optional
        Settings drawn for each pointing, or once for a sequence, such as
        ``{"optics.psf_sigma_px": "0.4:1.2", "detector.bits": "10,12"}``.
    effect : callable or str, optional
        Your own effect, or its name as "module:function". It takes the counts as floats and returns an image
        of that shape. If it has a parameter `rng`, it gets a generator that is seeded for the image.
    split : sequence of float, optional
        The train, val and test parts of a set of pointings: as shares of `frames`, or else as counts.

    Examples
    --------
    >>> from ccns import load_scenario
    >>> scenario = load_scenario("default", {"sensor.width_px": 80, "sensor.height_px": 48})
    >>> images = ImageSet(scenario, frames=1000, pointing="random")
    >>> image, labels = images[500]
    >>> image.shape, labels.colnames[:4]
    ((48, 80), ['kind', 'id', 'x', 'y'])
    >>> ImageSet(scenario, frames=2, pointing="random").write("my_set")
    WriteSummary(rendered=2, kept=0, failures=[])
    """

    def __init__(
        self,
        scenario: Scenario | str | Path = "default",
        frames: int | None = None,
        sensors: Sequence[int] | None = None,
        pointing: str | Path | Sequence[Any] = "sequence",
        draws: Mapping[str, str] | None = None,
        effect: Callable[..., Any] | str | None = None,
        split: Sequence[float] | None = None,
    ) -> None:
        scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        self._recipe = checked_recipe(scenario, frames, sensors, pointing, draws or {}, effect, split)
        self._indices = range(len(self._recipe))
        self._stored: tuple[Path, Storage] | None = None

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        """Open a set on disk.

        Parameters
        ----------
        folder : Path or str
            As written by `write` or by `ccns render`.

        Returns
        -------
        ImageSet
            Indexing a missing or damaged image raises an `ImagingError`; a loop warns and skips it.
        """
        images = cls.__new__(cls)
        images._recipe, storage = read_stored_names(Path(folder))
        images._indices = range(len(images._recipe))
        images._stored = Path(folder).resolve(), storage
        return images

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        place = f"in {self._stored[0]}" if self._stored else "on demand"
        return f"<ImageSet of {len(self):,} images, {place}>"

    @overload
    def __getitem__(self, index: int) -> tuple[Pixels, Table]: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    @plain_interrupts()
    def __getitem__(self, index: int | slice) -> tuple[Pixels, Table] | Self:
        if isinstance(index, slice):
            part = copy.copy(self)
            part._indices = self._indices[index]
            return part
        if not -len(self) <= index < len(self):
            raise IndexError(f"image {index} of a set of {len(self)}")
        number = self._indices[index]
        if self._stored:
            folder, storage = self._stored
            names = storage.names(self._recipe.stem(number))
            image, labels = read_counts(folder / names["frame"]), read_labels(folder / names["truth"])
        else:
            image, sources = self._recipe.image(number).labelled()
            labels = labels_table(columns_of(sources))
        labels.meta["sensor"], labels.meta["frame"] = self._recipe.place(number)
        return image, labels

    def __iter__(self) -> Iterator[tuple[Pixels, Table]]:
        for index in range(len(self)):
            try:
                yield self[index]
            except MissingFrameError as error:
                warnings.warn(f"skipped {error}", stacklevel=2)

    def part(self, name: str) -> Self:
        """Give one part of a split set.

        Parameters
        ----------
        name : {"train", "val", "test"}

        Returns
        -------
        ImageSet
            It shares no image with another part, even of another set with the same seed.
        """
        frames, sensors = self._recipe.parts.get(name), len(self._recipe.sensors)
        if frames is None or self._indices != range(len(self._recipe)):
            raise InputError(f"part: these images have no part {name!r}; that needs a whole set with a split")
        return self[frames.start * sensors : frames.stop * sensors]

    def image_truth(self, index: int) -> dict[str, Any]:
        """Give the truth about an image as a whole.

        Parameters
        ----------
        index : int
            The image's place in the set.

        Returns
        -------
        dict
            Its row of `truth/images.ecsv`: the time, pointing, quaternion, rate and camera.
        """
        number = self._indices[index]
        if not self._stored:
            return image_row(self._recipe.image(number), self._recipe.stem(number))
        table = read_index(self._stored[0])
        sensor, frame = self._recipe.place(number)
        for row in table[(table["sensor"] == sensor) & (table["frame"] == frame)]:
            return dict(zip(table.colnames, row.as_void().tolist(), strict=True))
        raise MissingFrameError(f"{self._stored[0]}: has no image {self._recipe.stem(number)}")

    @plain_interrupts()
    def write(
        self,
        folder: Path | str,
        *,
        format: str = "fits",
        compress: bool = False,
        wcs: bool = True,
        coco: bool | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        overwrite: bool = False,
        masks: bool = False,
        noise_free: bool = False,
        stretch: bool = False,
        yolo: str | None = None,
        kinds: Sequence[str] = KINDS,
        min_snr: float = 0.0,
    ) -> WriteSummary:
        """Write the set as `ccns render` does, or finish a folder that was begun for it.

        Parameters
        ----------
        folder : Path or str
            Where the frames, their truth and the manifest go.
        format : {"fits", "png", "tiff"}
            All are lossless. PNG and TIFF have 8 bits if the detector has no more, and otherwise 16.
        compress : bool
            Tile-compress FITS, or deflate TIFF.
        wcs : bool
            Put the true pointing into FITS headers.
        coco : bool, optional
            Write `truth/coco.json`; by default for up to 200 images, or if labels are chosen without `yolo`.
        workers : int or None
            Processes. None takes all cores, or one for fewer than 100 images.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        overwrite : bool
            Replace another set in the folder.
        masks, noise_free : bool
            Also write each image's mask of sources, and its mean charge in electrons.
        stretch : bool
            Also write each frame as a `stretched` 8-bit PNG.
        yolo : {"box", "obb"}, optional
            Write those PNGs with YOLO labels, whose boxes are upright or lie along each streak.
        kinds : sequence of str
            The kinds of source that get COCO and YOLO labels. The truth tables keep all.
        min_snr : float
            The least SNR that does.

        Returns
        -------
        WriteSummary
            How many images were rendered and kept, and why any others failed.
        """
        if self._stored or self._indices != range(len(self._recipe)):
            raise InputError("write: only a whole set that is rendered on demand can be written")
        storage = Storage(format, compress, wcs, masks, noise_free, stretch, yolo, kinds, min_snr)
        job = SetJob(self._recipe, storage, Path(folder).resolve(), coco)
        return write_set(job, workers, scheduler, overwrite, silent)
