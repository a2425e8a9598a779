"""Write a set to a folder: any number of workers, flat memory, and no image made twice."""

import shutil
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ccns.scenario.a_priori import write_a_priori
from ccns.scenario.digests import input_files
from ccns.sets import truth
from ccns.sets.annotations import coco_annotations, yolo_dataset, yolo_labels
from ccns.sets.header import frame_cards
from ccns.sets.index import IndexEntry, image_row, write_lists
from ccns.sets.manifest import LAYOUT, Storage, manifest_of, require_same_release
from ccns.sets.preview import preview_png, stretched
from ccns.sets.recipe import PlannedImage, Recipe
from ccns.support.outputs import Inputs
from ccns.support.parallel import Failure, core_count, parallel_map
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_core.files import write_bytes, write_text
from ccns_core.memory import require_memory, workers_that_fit
from ccns_imaging.camera import write_rig
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import INDEX_NAME, SequenceIndex, encode_image, read_counts
from ccns_imaging.render import Renderer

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
_BYTES_PER_PX, _EXTRAS_BYTES_PER_PX, _MOSAIC_BYTES_PER_PX = 23, 10, 25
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
    coco: bool | None

    @property
    def coco_names(self) -> dict[str, str]:
        """Each part's COCO file. Unasked, only a small set has them, or one whose labels were chosen."""
        storage = self.storage
        is_chosen = not storage.yolo and (storage.min_snr or len(storage.kinds) < len(truth.KINDS))
        wanted = is_chosen or len(self.recipe) <= COCO_IMAGES if self.coco is None else self.coco
        return {part: f"truth/coco{part and '-'}{part}.json" for part in self.recipe.parts if wanted}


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
    manifest = manifest_of(recipe, storage, job.folder)
    inputs = [*inputs, *input_files(recipe.scenario, recipe.choices)]
    images = [name for part in recipe.parts for name in storage.names(_STEMS, part).values()]
    names = [*images, "preview.png", "truth/images.ecsv", "truth/rig.json", *job.coco_names.values()]
    names += ["data.yaml"] * bool(storage.yolo)
    names += [INDEX_NAME, "rig.json", "briefing.json"] * (recipe.pointing == "sequence")
    if not overwrite:
        require_same_release(job.folder)
    with LAYOUT.claim(job.folder, manifest, names, inputs, overwrite, repairs=images) as begin:
        workers = _affordable_workers(job, workers or (1 if len(recipe) < _SMALL_SET else core_count()))
        _check_disk(job)
        a_priori = recipe.world().a_priori if recipe.pointing == "sequence" else None
        begin()
        renderer = recipe.image(0).renderer
        write_bytes(job.folder / "preview.png", preview_png(recipe))
        if a_priori:
            write_a_priori(job.folder, a_priori)
        if a_priori or not recipe.draws:
            write_rig(job.folder / "truth" / "rig.json", renderer.rig)
        written = WriteSummary()
        with closing(_written_batches(job, workers, scheduler, progress, written)) as batches:
            write_lists(job.folder, batches, job.coco_names, recipe.scenario.run.name, storage.kinds)
        if a_priori:
            _sequence_index(job, renderer).write(job.folder)
        if storage.yolo:
            write_text(job.folder / "data.yaml", yolo_dataset(recipe.parts, storage.kinds))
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


def _written_batches(
    job: SetJob, workers: int, scheduler: str | None, progress: Progress, written: WriteSummary
) -> Generator[list[IndexEntry], None, None]:
    """The entries of each batch as it is done, in order. `written` keeps the count."""
    count, failures = len(job.recipe), written.failures
    batches = (range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH))
    with closing(parallel_map(partial(_write_batch, job), batches, workers, scheduler, join_in=True)) as done:
        for batch, results in done:
            entries = [results] * len(batch) if isinstance(results, Failure) else results
            for index, entry in zip(batch, entries, strict=True):
                if isinstance(entry, IndexEntry):
                    written.kept += entry.was_kept
                    written.rendered += not entry.was_kept
                elif isinstance(entry.error, OSError):
                    raise entry.error
                else:
                    failures.append(f"{job.recipe.stem(index)}: {entry.message}")
            if len(failures) >= _MAX_FAILURES:
                raise InputError(f"stopped after {len(failures)} failed images, such as {failures[0]}")
            yield [entry for entry in entries if isinstance(entry, IndexEntry)]
            progress("Images", batch.stop / count)


def _write_batch(job: SetJob, batch: range) -> list[IndexEntry | Failure]:
    if not LAYOUT.locate(job.folder).is_file():
        raise FileNotFoundError(f"{job.folder}: a worker cannot see it; a cluster needs a shared disk")
    return [entry for _, entry in parallel_map(partial(_make_image, job), batch, workers=1)]


def _make_image(job: SetJob, index: int) -> IndexEntry:
    planned = job.recipe.image(index)
    camera, names = planned.camera, job.storage.names(job.recipe.stem(index), planned.part)
    paths = {role: job.folder / name for role, name in names.items()}
    kept = truth.is_whole(paths["truth"]) and all(path.is_file() for path in paths.values())
    pictures = (paths[role] for role in ("frame", "stretched") if role in paths)
    kept = kept and all(_is_readable(path, (camera.height, camera.width)) for path in pictures)
    files, annotations = _contents(job, planned, index, {} if kept else names)
    for role, content in files.items():
        write_bytes(paths[role], content)
    shown = names.get("stretched", names["frame"])
    coco_image = {"id": index + 1, "file_name": shown, "width": camera.width, "height": camera.height}
    return IndexEntry(image_row(planned, names["frame"]), coco_image, annotations, kept)


def _contents(
    job: SetJob, planned: PlannedImage, index: int, names: Mapping[str, str]
) -> tuple[dict[str, bytes], bytes]:
    """These files of `Storage.names`, and the image's COCO annotations if the set has any."""
    if not (names or job.coco_names):
        return {}, b""
    storage = job.storage
    counts, sources = planned.labelled(mask=bool(storage.masks or storage.yolo or job.coco_names))
    labels, mask = truth.columns_of(sources), sources.mask
    charge = partial(planned.renderer.expected_electrons, planned.sensor, planned.renderer_frame)
    makers: dict[str, Callable[[str], bytes]] = {
        "truth": lambda _: truth.ecsv_text(labels),
        "mask": lambda name: encode_image(name, mask, compress=True),
        "noise-free": lambda name: encode_image(name, charge(), [("BUNIT", "electron")]),
        "yolo": lambda _: yolo_labels(labels, mask, storage),
        "stretched": lambda name: encode_image(name, stretched(counts)),
        "frame": lambda name: _frame_file(name, planned, counts, storage),
    }
    coco = coco_annotations(labels, mask, storage, planned.camera, index + 1) if job.coco_names else b""
    return {role: makers[role](name) for role, name in names.items()}, coco


def _frame_file(name: str, planned: PlannedImage, counts: np.ndarray, storage: Storage) -> bytes:
    if storage.format == "fits":
        return encode_image(name, counts, frame_cards(planned, storage.wcs), storage.compress)
    is_narrow = planned.scenario.detector.bits <= 8
    return encode_image(name, counts.astype(np.uint8) if is_narrow else counts, compress=storage.compress)


def _is_readable(path: Path, shape: tuple[int, int]) -> bool:
    try:
        read_counts(path, shape)
    except MissingFrameError:
        return False
    return True


def _affordable_workers(job: SetJob, wanted: int) -> int:
    """As many as there is memory for. An image that does not fit even alone is refused."""
    width, height = job.recipe.largest_size
    has_mosaic = job.recipe.scenario.detector.colour_filter != "none"
    has_extras = bool(job.coco_names) or job.storage.names("").keys() != {"truth", "frame"}
    extras = _EXTRAS_BYTES_PER_PX * has_extras + _MOSAIC_BYTES_PER_PX * has_mosaic
    needed = width * height * (_BYTES_PER_PX + extras)
    work = f"sensor.width_px, sensor.height_px: an image of {width} x {height} pixels"
    require_memory(needed, work, "choose a smaller sensor")
    return workers_that_fit(wanted, needed + _PROCESS_BYTES)


def _check_disk(job: SetJob) -> None:
    """The size comes from a few images made in memory. Those that are there already count as room."""
    # Early frames of several sensors: a late frame would first need the whole arc's messages.
    samples = range(0, len(job.recipe), max(len(job.recipe.sensors) // _SIZE_SAMPLES, 1))[:_SIZE_SAMPLES]
    total = 0
    for index in samples:
        files, annotations = _contents(job, job.recipe.image(index), index, job.storage.names("any"))
        total += sum(len(content) + _BLOCK_BYTES for content in files.values()) + len(annotations)
    patterns = (f"{place}/{_STEMS}.*" for place in ("frames", "truth", "images/*", "labels/*"))
    present = sum(path.stat().st_size for pattern in patterns for path in job.folder.glob(pattern))
    needed = _SIZE_MARGIN * max(total / len(samples) * len(job.recipe) - present, 0)
    free = shutil.disk_usage(job.folder).free
    if needed > free:
        raise InputError(
            f"{job.folder}: --out: the set needs about {_gigabytes(needed)}, and the disk has "
            f"{_gigabytes(free)} free; choose fewer frames or sensors, --compress, or another disk"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size > 1e11 else 3}f} GB"
