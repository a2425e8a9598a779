"""Write a set to a folder: any number of workers, flat memory, and no image made twice."""

import io
import math
import shutil
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np
from astropy.io import fits

from ccns.scenario.a_priori import APrioriData, write_a_priori
from ccns.scenario.digests import input_files
from ccns.scenario.ranges import parse_values
from ccns.scenario.section import with_portable_names
from ccns.sets import truth
from ccns.sets.header import frame_cards
from ccns.sets.index import IndexEntry, image_row, listing
from ccns.sets.manifest import IMAGE_FILES, LAYOUT, Storage, manifest_of, truth_name
from ccns.sets.preview import preview_png
from ccns.sets.recipe import PlannedImage, Recipe
from ccns.support.outputs import Inputs
from ccns.support.parallel import Failure, core_count, parallel_map
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_core.files import write_bytes
from ccns_core.memory import require_memory, workers_that_fit
from ccns_imaging.camera import write_rig
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import INDEX_NAME, SequenceIndex, encode_image, read_counts
from ccns_imaging.render import Renderer, SourceLabels

COCO_IMAGES = 200
"""The largest set that gets `coco.json` unasked: at 10,000 sources an image it is then half a gigabyte."""

_STEMS = "s[0-9]*_f[0-9]*[0-9]"
_BATCH = 8  # Images sent to a worker at once, to spread the cost of sending the recipe.
_MAX_FAILURES = 100
_SIZE_SAMPLES = 8
_SIZE_MARGIN = 1.05
_BLOCK_BYTES = 4096  # The most that a file system rounds a file up by.
# Peak memory, measured: of a process, of a plain image, and what extra files and a colour mosaic add to that.
_PROCESS_BYTES = 500e6
_BYTES_PER_PX, _EXTRAS_BYTES_PER_PX, _MOSAIC_BYTES_PER_PX = 20, 10, 25
_SMALL_SET = 100  # Fewer images are done before more processes would have started.


@dataclass
class WriteSummary:
    """What writing an image set did.

    Attributes
    ----------
    rendered : int
        Images made by this call.
    kept : int
        Images that the folder already held.
    failures : list of str
        For each image that could not be made, its name and the cause.
    """

    rendered: int = 0
    kept: int = 0
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SetJob:
    """A set and where it goes: all that a worker needs."""

    recipe: Recipe
    storage: Storage
    folder: Path
    coco: bool


def write_set(
    job: SetJob,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
    inputs: Inputs = (),
) -> WriteSummary:
    """Write what the folder lacks. A failed image costs no other; a failure of the disk stops the work.

    `inputs` are the files that the recipe was read from.
    """
    recipe, storage = job.recipe, job.storage
    manifest = manifest_of(recipe, storage) | {"scenario": with_portable_names(recipe.scenario, job.folder)}
    drawn = {name: parse_values(recipe.scenario, name, text) for name, text in recipe.draws.items()}
    inputs = [*inputs, *input_files(recipe.scenario, drawn)]
    images = [
        storage.frame_name(_STEMS),
        *(truth_name(_STEMS, end) for end in ["ecsv", *_extra_suffixes(storage)]),
    ]
    names = [*images, "preview.png", "truth/images.ecsv", "truth/rig.json", *["truth/coco.json"] * job.coco]
    names += [INDEX_NAME, "rig.json", "briefing.json"] * (recipe.pointing == "sequence")
    with LAYOUT.claim(job.folder, manifest, names, inputs, overwrite, repairs=images) as begin:
        workers = _affordable_workers(job, workers or (1 if len(recipe) < _SMALL_SET else core_count()))
        _check_disk(job)
        a_priori = recipe.world().a_priori if recipe.pointing == "sequence" else None
        begin()
        return _write_files(job, a_priori, workers, scheduler, progress)


def _write_files(
    job: SetJob, a_priori: APrioriData | None, workers: int, scheduler: str | None, progress: Progress
) -> WriteSummary:
    recipe = job.recipe
    first = recipe.image(0)
    write_bytes(job.folder / "preview.png", preview_png(recipe))
    if a_priori:
        write_a_priori(job.folder, a_priori)
    if a_priori or not recipe.draws:
        write_rig(job.folder / "truth" / "rig.json", first.renderer.rig)
    written = _write_images(job, workers, scheduler, progress)
    if a_priori:
        _sequence_index(job, first.renderer).write(job.folder)
    return written


def _sequence_index(job: SetJob, renderer: Renderer) -> SequenceIndex:
    sensors = list(job.recipe.sensors)
    delays_s = renderer.delays_s[sensors]
    rates = renderer.gyro_rates(np.arange(job.recipe.frames))
    return SequenceIndex(
        sensors,
        job.recipe.frames,
        renderer.first_tag_s,
        renderer.rig.readout.frame_period_s,
        job.storage.format,
        tag_offsets_s=delays_s.tolist() if delays_s.any() else None,
        gyro_rad_s=None if rates is None else rates.tolist(),
    )


def _write_images(
    job: SetJob, workers: int | None, scheduler: str | None, progress: Progress
) -> WriteSummary:
    written = WriteSummary()
    failures = written.failures
    count = len(job.recipe)
    batches = (range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH))
    results = parallel_map(partial(_write_batch, job), batches, workers, scheduler, join_in=True)
    with listing(job.folder, job.recipe, job.coco) as add, closing(results):
        for batch, entries in results:
            for index, entry in zip(
                batch, repeat(entries) if isinstance(entries, Failure) else entries, strict=False
            ):
                if isinstance(entry, IndexEntry):
                    add(entry)
                    written.kept += entry.was_kept
                    written.rendered += not entry.was_kept
                elif isinstance(entry.error, OSError):
                    raise entry.error
                else:
                    failures.append(f"{job.recipe.stem(index)}: {entry.message}")
            if len(failures) >= _MAX_FAILURES:
                raise InputError(f"stopped after {len(failures)} failed images, such as {failures[0]}")
            progress("Images", batch.stop / count)
    return written


def _write_batch(job: SetJob, batch: range) -> list[IndexEntry | Failure]:
    if not LAYOUT.locate(job.folder).is_file():
        raise FileNotFoundError(f"{job.folder}: a worker cannot see it; a cluster needs a shared disk")
    return [entry for _, entry in parallel_map(partial(_make_image, job), batch, workers=1)]


def _make_image(job: SetJob, index: int) -> IndexEntry:
    planned = job.recipe.image(index)
    stem = job.recipe.stem(index)
    camera = planned.camera
    name = job.storage.frame_name(stem)
    frame_path, truth_path = job.folder / name, job.folder / truth_name(stem)
    extras = {job.folder / truth_name(stem, suffix): suffix for suffix in _extra_suffixes(job.storage)}
    kept = truth.is_whole(truth_path) and _is_readable(frame_path, (camera.height, camera.width))
    kept = kept and all(path.is_file() for path in extras)
    labels = {}
    if job.coco or not kept:
        counts, sources = planned.labelled(job.storage.masks)
        labels = truth.columns_of(sources)
    if not kept:
        frame = _frame_file(planned, counts, job.storage)
        # The truth goes first, so that a frame is never without it.
        write_bytes(truth_path, truth.ecsv_text(labels))
        for path, suffix in extras.items():
            write_bytes(path, _extra_file(planned, sources, suffix))
        write_bytes(frame_path, frame)
    coco_image = {"id": index + 1, "file_name": name, "width": camera.width, "height": camera.height}
    annotations = truth.coco_annotations(labels, planned, index + 1) if job.coco else b""
    return IndexEntry(image_row(planned, name), coco_image, annotations, kept)


def _frame_file(planned: PlannedImage, counts: np.ndarray, storage: Storage) -> bytes:
    cards = frame_cards(planned, storage.wcs) if storage.format == "fits" else []
    if planned.scenario.detector.bits <= 8:
        counts = counts.astype(np.uint8)
    return encode_image(Path(storage.frame_name("any")), counts, cards, storage.compress)


def _extra_suffixes(storage: Storage) -> list[str]:
    return ["mask.fits"] * storage.masks + ["noise-free.fits"] * storage.noise_free


def _extra_file(planned: PlannedImage, sources: SourceLabels, suffix: str) -> bytes:
    if suffix == "mask.fits":
        units = [fits.PrimaryHDU(), fits.CompImageHDU(sources.mask)]
    else:
        electrons = planned.renderer.expected_electrons(planned.sensor, planned.renderer_frame)
        units = [fits.PrimaryHDU(electrons, fits.Header({"BUNIT": "electron"}))]
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer)
    return buffer.getvalue()


def _is_readable(path: Path, shape: tuple[int, int]) -> bool:
    try:
        read_counts(path, shape)
    except MissingFrameError:
        return False
    return True


def estimated_bytes(job: SetJob) -> int:
    """The set's size on disk, from a few images made in memory."""
    sensors = len(job.recipe.sensors)
    # Early frames of several sensors: a late frame would first need the whole arc's messages.
    samples = range(0, len(job.recipe), max(sensors // _SIZE_SAMPLES, 1))[:_SIZE_SAMPLES]
    total = 0
    for index in samples:
        planned = job.recipe.image(index)
        counts, sources = planned.labelled(job.storage.masks)
        labels = truth.columns_of(sources)
        total += sum(len(_extra_file(planned, sources, suffix)) for suffix in _extra_suffixes(job.storage))
        total += len(_frame_file(planned, counts, job.storage)) + len(truth.ecsv_text(labels))
        total += 2 * _BLOCK_BYTES
        total += len(truth.coco_annotations(labels, planned, 1)) if job.coco else 0
    return math.ceil(total / len(samples) * len(job.recipe))


def _affordable_workers(job: SetJob, wanted: int) -> int:
    """As many as there is memory for. An image that does not fit even alone is refused."""
    width, height = job.recipe.largest_size
    has_mosaic = job.recipe.scenario.detector.colour_filter != "none"
    extras = _EXTRAS_BYTES_PER_PX * bool(_extra_suffixes(job.storage)) + _MOSAIC_BYTES_PER_PX * has_mosaic
    needed = width * height * (_BYTES_PER_PX + extras)
    work = f"sensor.width_px, sensor.height_px: an image of {width} x {height} pixels"
    require_memory(needed, work, "choose a smaller sensor")
    return workers_that_fit(wanted, needed + _PROCESS_BYTES)


def _check_disk(job: SetJob) -> None:
    """Images that are there already count as room, since they are either kept or replaced."""
    present = sum(path.stat().st_size for pattern in IMAGE_FILES for path in job.folder.glob(pattern))
    needed = _SIZE_MARGIN * max(estimated_bytes(job) - present, 0)
    free = shutil.disk_usage(job.folder).free
    if needed > free:
        raise InputError(
            f"{job.folder}: --out: the set needs about {_gigabytes(needed)}, and the disk has "
            f"{_gigabytes(free)} free; choose fewer frames or sensors, --compress, or another disk"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size > 1e11 else 3}f} GB"
