"""An image's truth in the forms that detectors train on: COCO and YOLO."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import cv2
import numpy as np

from ccns.sets.manifest import Storage
from ccns.sets.truth import BOX, KINDS, Labels
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Camera

_COCO_VISIBLE = 2
_ANNOTATIONS_PER_IMAGE = 10**7
_SHORTEST_STREAK_PX = 2.0
_SLIGHT_PX = 0.1
_CORNERS = [[0, 1], [2, 1], [2, 3], [0, 3]]  # of a box that is given as left, top, right, bottom


def coco_annotations(
    labels: Labels, mask: np.ndarray, storage: Storage, camera: Camera, image_id: int
) -> bytes:
    """The annotations of the chosen sources, each led by a comma."""
    import polars as pl

    count, boxes = len(labels["id"]), _outer_boxes(labels)
    positions = np.column_stack([labels["x"], labels["y"]])
    on_frame = camera.contains(positions)
    annotations = {
        "id": image_id * _ANNOTATIONS_PER_IMAGE + np.arange(count),
        "image_id": np.full(count, image_id),
        "category_id": (labels["kind"][:, None] == KINDS).argmax(axis=1) + 1,
        "bbox": np.hstack([boxes[:, :2], boxes[:, 2:] - boxes[:, :2]]),
        "segmentation": _run_lengths(mask, count),
        "area": np.bincount(mask[mask > 0], minlength=count + 1)[1:],
        "iscrowd": np.zeros(count, int),
        "num_keypoints": on_frame.astype(int),
        "keypoints": np.where(on_frame[:, None], np.insert(positions, 2, _COCO_VISIBLE, axis=1), 0),
        "source_id": pl.Series(labels["id"]).cast(str),  # A Gaia ID does not fit a JavaScript number.
        **{name: values for name, values in labels.items() if name not in ("kind", "id", *BOX)},
    }
    text = pl.DataFrame(annotations).filter(_chosen(labels, storage)).write_ndjson().encode()
    # The visibility is an integer among floats.
    return text.replace(b'{"id"', b',{"id"').replace(b'.0],"source_id"', b'],"source_id"')


def _run_lengths(mask: np.ndarray, count: int) -> Any:
    """COCO's RLE of each source: the lengths of runs down the columns, outside it and inside it by turns."""
    import polars as pl

    flat, sources = mask.ravel(order="F"), 1 + np.arange(count)
    edges = np.flatnonzero(np.diff(flat, prepend=0, append=0))
    turns = {
        "source": np.concatenate([sources, flat[edges[:-1]].repeat(2), sources]),
        "place": np.concatenate([np.zeros(count, int), edges.repeat(2)[1:-1], np.full(count, flat.size)]),
    }
    by_source = pl.DataFrame(turns).filter(pl.col("source") > 0).group_by("source", maintain_order=True)
    runs = by_source.agg(counts=pl.col("place").diff().drop_nulls())
    return runs.select(pl.struct("counts", size=pl.concat_list(*mask.shape))).to_series()


def yolo_labels(labels: Labels, mask: np.ndarray, storage: Storage) -> bytes:
    """A line for each chosen source: its class, then its box as fractions of the image's size."""
    boxes, size = _outer_boxes(labels), np.array(mask.shape[::-1])
    starts, ends = (
        np.column_stack([labels[f"x_{end}"], labels[f"y_{end}"]]) + 0.5 for end in ("start", "end")
    )
    is_streak = np.linalg.norm(ends - starts, axis=1) >= _SHORTEST_STREAK_PX
    lines, oriented = [], storage.yolo == "obb"
    for row in np.flatnonzero(_chosen(labels, storage)):
        left, top, right, bottom = boxes[row]
        points = np.array([[(left + right) / 2, (top + bottom) / 2], [right - left, bottom - top]])
        if oriented:
            points = boxes[row][_CORNERS]
        if oriented and is_streak[row] and (own := mask[top:bottom, left:right] == row + 1).any():
            pixels = np.argwhere(own.T) + boxes[row, :2] + 0.5
            points = _streak_corners(pixels, np.array([starts[row], ends[row]]), size)
        numbers = " ".join(f"{value:.6f}" for value in (points / size).ravel().tolist())
        lines.append(f"{storage.kinds.index(labels['kind'][row])} {numbers}\n")
    return "".join(lines).encode()


def _streak_corners(pixels: Floats, ends: Floats, size: Ints) -> Floats:
    """The box along a trail that holds its pixels, and its ends even if a brighter source covers them."""
    cos, sin = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
    axes = np.array([[cos, sin], [-sin, cos]])
    places = np.vstack([pixels, ends[((ends > 0) & (ends < size)).all(axis=1)]]) @ axes.T
    corners = np.concatenate([places.min(axis=0) - 0.5, places.max(axis=0) + 0.5])[_CORNERS] @ axes
    # Loaders drop an image with a corner outside it, so take the four points that hold most of the rest.
    options = [corners.clip(0, size).astype(np.float32)]
    if np.abs(options[0] - corners).max() > _SLIGHT_PX:
        frame = np.array([0, 0, *size], np.float32)[_CORNERS]
        area, inside = cv2.intersectConvexConvex(corners.astype(np.float32), frame)
        options += map(np.array, combinations(inside[:, 0].clip(0, frame[2]) if area else [], 4))
    return max(options, key=cv2.contourArea) + 0.0  # + 0.0 turns -0.0 into 0.0


def yolo_dataset(parts: Iterable[str], kinds: Sequence[str]) -> str:
    """The text of `data.yaml`. It has no `path`, so its folders count from its own."""
    folders = "".join(f"{part or 'train'}: images/{part or 'train'}\n" for part in parts)
    return f"# Written by ccns.\n{folders}names: [{', '.join(kinds)}]\n"


def _chosen(labels: Labels, storage: Storage) -> Bools:
    return np.isin(labels["kind"], storage.kinds) & ~(labels["snr"] < storage.min_snr)


def _outer_boxes(labels: Labels) -> Ints:
    """Both formats count from the first pixel's outer corner."""
    return np.column_stack([labels[name] for name in BOX]) + np.array([0, 0, 1, 1])
