"""The header of an ECSV file."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from ccns_core.errors import InputError
from ccns_core.files import check_size
from ccns_core.text import plain_yaml

MAX_HEADER_BYTES = 2**18


def ecsv_header(types: Mapping[str, str], units: Mapping[str, str], meta: Mapping[str, Any]) -> str:
    """All of an ECSV file before its rows. `types` are ECSV's names, such as "float64" or "string"."""
    lines = ["%ECSV 1.0", "---", "datatype:"]
    for name, datatype in types.items():
        unit = {"unit": units[name]} if name in units else {}
        lines.append(f"- {json.dumps({'name': name, 'datatype': datatype, **unit})}")
    plain_meta = json.loads(json.dumps(meta, default=np.generic.item))
    meta_text = yaml.safe_dump(plain_meta, default_flow_style=True, sort_keys=False, width=math.inf)
    lines += ["delimiter: ','", *f"meta: {meta_text}".splitlines()]
    return "".join(f"# {line}\n" for line in lines) + ",".join(types) + "\n"


def parse_ecsv_header(lines: list[str]) -> tuple[int, dict[str, Any], dict[str, str]]:
    """The number of header lines, the metadata, and the units by column; nothing for plain CSV."""
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    if not lines or not lines[first].startswith("# %ECSV"):
        return 0, {}, {}
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    end = next((i for i in range(first, len(lines)) if lines[i].strip() and lines[i][0] != "#"), len(lines))
    yaml_lines = [line[2:].rstrip("\n") for line in lines[first + 1 : end] if line[1:2] != "#"]
    try:
        text = "\n".join(yaml_lines)
        check_size(len(text), MAX_HEADER_BYTES)
        plain_yaml(text)  # Refuses what the loader could not survive.
        header = get_header_from_yaml(yaml_lines)
        units = {column["name"].strip(): str(column.get("unit", "")) for column in header["datatype"]}
        return end, dict(header.get("meta") or {}), units
    except (YamlParseError, LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            "the ECSV header is damaged or too long; mend it, or delete the lines led by #"
        ) from None
