"""Image sets: rendered frames with their truth, on demand or on disk."""

from ccns.sets.folder import WriteSummary
from ccns.sets.image_set import ImageSet
from ccns.sets.preview import stretched

__all__ = ["ImageSet", "WriteSummary", "stretched"]
