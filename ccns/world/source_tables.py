"""A user's tables of stars, of targets and of spectral response."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.errors import InputError, error_context
from ccns_core.tables import TextTable, read_table
from ccns_imaging.sky import CATALOG_YEAR, STAR, Band, DriftingTargets, colour_from_b_v, direction_of, g_minus
from ccns_nav.errors import notify_once

MAX_TARGETS = 5000


class _Column(NamedTuple):
    """A column's unit and range, and the names that the Gaia archive and VizieR give it."""

    unit: str
    least: float
    most: float
    aliases: list[str]


_NUMBERS = {
    "ra_deg": _Column("deg", -360, 360, ["ra", "ra_icrs", "raj2000", "raicrs"]),
    "dec_deg": _Column("deg", -90, 90, ["dec", "de_icrs", "dej2000", "deicrs", "de_deg"]),
    "g_mag": _Column("mag", -15, 40, ["phot_g_mean_mag", "Gmag"]),
    "v_mag": _Column("mag", -15, 40, ["vmag", "magnitude", "mag"]),
    "bp_rp": _Column("mag", -10, 15, []),
    "b_v": _Column("mag", -10, 15, []),
    "pm_ra_mas_per_year": _Column("mas/yr", -20_000, 20_000, ["pmra", "pm_ra"]),
    "pm_dec_mas_per_year": _Column("mas/yr", -20_000, 20_000, ["pmdec", "pmde", "pm_dec"]),
    "parallax_mas": _Column("mas", -10_000, 10_000, ["parallax", "plx"]),
    "epoch_year": _Column("yr", 1800, 2200, ["ref_epoch", "epoch"]),
    "east_deg_per_s": _Column("deg/s", -10, 10, []),
    "north_deg_per_s": _Column("deg/s", -10, 10, []),
}
_MOTION = ("pm_ra_mas_per_year", "pm_dec_mas_per_year")
_CURVE_ALIASES = {
    "wavelength_nm": ["wavelength", "lambda", "nm"],
    "response": ["transmission", "transmittance", "throughput", "quantum_efficiency", "qe"],
}
_DRIFT = ("east_deg_per_s", "north_deg_per_s")
_SLOAN_BANDS = {f"{band}{end}" for band in "uriz" for end in ("mag", "_mag")}
_VIZIER_NAMES = {"RAJ2000", "RA_ICRS", "Vmag"}


def read_stars(path: Path) -> np.ndarray:
    """STAR records. Only the position and one magnitude, G or V, are required."""
    table = _read(path, ("g_mag", "v_mag", "bp_rp", "b_v", *_MOTION, "parallax_mas", "epoch_year"))
    stars = np.zeros(len(table), STAR)
    with error_context(path):
        table = _in_gaia_terms(table)
        stars["id"], (stars["ra"], stars["dec"]) = _ids(table), _ra_dec(table)
        stars["colour"] = _column(table, "bp_rp", colour_from_b_v(_column(table, "b_v")))
        stars["g"] = _column(table, "g_mag", _column(table, "v_mag") + g_minus("V", stars["colour"]))
        stars["pm_ra"], stars["pm_dec"] = (_column(table, name, 0.0) for name in _MOTION)
        is_dated = ~np.isnan(_column(table, "epoch_year")) | ((stars["pm_ra"] == 0) & (stars["pm_dec"] == 0))
        table.require(is_dated, "a proper motion needs the date of the position: add a column epoch_year")
        stars["year"] = _column(table, "epoch_year", CATALOG_YEAR)
        stars["parallax"] = np.maximum(_column(table, "parallax_mas", 0.0), 0)
        if (is_dark := np.isnan(stars["g"])).all():
            table.require(~is_dark, "needs a magnitude, in a column g_mag or v_mag")
    if is_dark.any():  # Gaia lists some sources without one.
        notify_once(f"{path}: {table.skipping(is_dark, 'magnitude').skipped_note()}")
    return stars[~is_dark]


def _in_gaia_terms(table: TextTable) -> TextTable:
    """Undo two of VizieR's habits: `gmag` is Sloan's g, and `RAJ2000` is of 2000.0 whatever `Epoch` says."""
    columns, g_name = dict(table.columns), table.spelling.get("g_mag", "")
    has_sloan_bands = bool(_SLOAN_BANDS & {name.lower() for name in table.header})
    is_beside_sloan = has_sloan_bands and g_name.lower() in ("gmag", "g_mag") and g_name != "Gmag"
    if is_beside_sloan or (g_name == "gmag" and _VIZIER_NAMES & set(table.header)):
        if "v_mag" not in table:
            raise InputError(f"{g_name} seems to be Sloan's g: add v_mag, or name Gaia's G phot_g_mean_mag")
        del columns["g_mag"]
    is_of_2000 = table.spelling["ra_deg"].lower() == "raj2000"
    if is_of_2000 and "year" not in table.spelling.get("epoch_year", "").lower():
        columns["epoch_year"] = np.full(len(table), 2000.0)
    return replace(table, columns=columns)


def read_targets(path: Path) -> DriftingTargets:
    """Targets with their fluxes in V."""
    table = _read(path, ("v_mag", *_DRIFT))
    with error_context(path):
        if len(table) > MAX_TARGETS:
            raise InputError(f"holds {len(table):,} targets; the limit is {MAX_TARGETS:,}")
        magnitudes = _column(table, "v_mag")
        table.require(~np.isnan(magnitudes), "needs a magnitude, in a column v_mag")
        rates = np.radians(np.column_stack([_column(table, name, 0.0) for name in _DRIFT]))
        return DriftingTargets(_ids(table), direction_of(*_ra_dec(table)), rates, 10 ** (-0.4 * magnitudes))


def read_band(path: Path) -> Band:
    """A filter's or detector's curve: two columns, or those named wavelength and response among several."""
    columns = dict.fromkeys(_CURVE_ALIASES, float)
    units = {"wavelength_nm": "nm", "response": "1"}
    table = read_table(path, columns, aliases=_CURVE_ALIASES, units=units, in_order=True)
    with error_context(path):
        wavelengths, response = table["wavelength_nm"], table["response"]
        table.require(~(np.isnan(wavelengths) | np.isnan(response)), "needs a wavelength and a response")
        order = np.lexsort((response, wavelengths))
        return Band(tuple(wavelengths[order].tolist()), tuple(response[order].tolist()))


def _read(path: Path, optional: tuple[str, ...]) -> TextTable:
    table = read_table(
        path,
        {"ra_deg": float, "dec_deg": float},
        dict.fromkeys(optional, float) | {"id": int},
        aliases={name: column.aliases for name, column in _NUMBERS.items()} | {"id": ["source_id", "source"]},
        units={name: column.unit for name, column in _NUMBERS.items()},
    )
    if not len(table):
        raise InputError(f"{path}: holds no rows")
    return table


def _column(table: TextTable, name: str, default: Floats | float = np.nan) -> Floats:
    """A column within its range, with `default` for empty cells, or for all if it is absent."""
    values, limits = table.get(name), _NUMBERS[name]
    is_outside = (values < limits.least) | (values > limits.most)
    table.require(~is_outside, f"{name}: is outside {limits.least:g} to {limits.most:g}")
    return np.where(np.isnan(values), default, values)


def _ra_dec(table: TextTable) -> tuple[Floats, Floats]:
    ra, dec = _column(table, "ra_deg"), _column(table, "dec_deg")
    table.require(~np.isnan(ra + dec), "needs ra_deg and dec_deg")
    return np.radians(ra), np.radians(dec)


def _ids(table: TextTable) -> Ints:
    ids = table["id"] if "id" in table else 1 + np.arange(len(table))
    is_first = np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    table.require(is_first, "id: an earlier row has the same")
    return ids
