"""How a scenario that an earlier release wrote becomes one of today's.

Every scenario passes through `migrated`, whether it comes from a TOML file or from a manifest.
"""

import copy
import logging
from typing import Any

VERSION = 3
"""That of today's format. Both 0.1.0 releases wrote version 1, and no release wrote version 2."""
_ORBIT_FILES = ("user", "trajectory_file"), ("constellation", "orbit_file"), ("sky", "target_orbit_file")


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """The same settings in today's terms. What is malformed is left for the scenario's own checks to name."""
    if content.get("version") not in (None, 1):
        return content
    sections = {title: copy.copy(section) for title, section in content.items() if isinstance(section, dict)}
    if sections.get("sky", {}).pop("edition", None) == 1:
        logging.getLogger("ccns").warning("sky.edition is retired: stars have their motions and colours")
    # Version 1 took a table of states that names no frame as GCRF. A file that states no version may be new.
    if content.get("version") == 1 and any(sections.get(title, {}).get(key) for title, key in _ORBIT_FILES):
        sections.setdefault("run", {}).setdefault("table_frame", "GCRF")
    return content | sections | {"version": VERSION}
