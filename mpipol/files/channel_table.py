"""Channel tables, and the beam and bandpass tables that they point to."""

import math
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError, suggestion
from mpipol.files.text import Row, is_number, read_numbers, read_table, write_table
from mpipol.instrument.channels import Bandpass, Channel, Instrument
from mpipol.limits import MAX_CHANNELS

BUILT_IN = {"litebird": Path(__file__).parent.parent / "data" / "litebird.csv"}
_REQUIRED = ("name", "frequency_ghz")
_TEXT = ("name", "telescope", "group", "unit")
# The default and the allowed range of each numeric column.
_NUMBERS = {
    "frequency_ghz": (None, 0.1, 3000.0),
    "fwhm_arcmin": (0.0, 0.0, 10800.0),
    "depth_uk_arcmin": (math.nan, 1e-6, 1e9),
    "angle_sigma_arcmin": (0.0, 0.0, 2700.0),
    "prior_arcmin": (0.0, -2700.0, 2700.0),
    "prior_sigma_arcmin": (math.nan, 0.0, 2700.0),
}
COLUMNS = (*_TEXT, *_NUMBERS, "beam", "bandpass", "map", "convention", "pixel_window")
_YES_NO = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def read_channels(table: str | Path) -> Instrument:
    """An instrument from a channel table, or the built-in "litebird"."""
    path = BUILT_IN.get(str(table).lower(), Path(table))
    columns, rows = read_table(path, _REQUIRED)
    for column in columns:
        # Other columns are the user's own notes, but a misspelt one must not be passed over.
        stem = column.split("_")[0]
        missing = [known for known in COLUMNS if known not in columns]
        near = get_close_matches(column, missing, n=1, cutoff=0.75)
        near += [known for known in missing if known in _NUMBERS and known.startswith(f"{stem}_")]
        near += [known for known in missing if column in (f"{known}_file", f"{known}_path")]
        if column not in COLUMNS and near:
            raise InputError(f"{path}: unknown column '{column}'. Did you mean '{near[0]}'?")
    for column in _REQUIRED:
        if column not in columns:
            raise InputError(f"{path}: there is no column {column}.")
    if not 1 <= len(rows) <= MAX_CHANNELS:
        raise InputError(f"{path}: {len(rows)} channels; a table may have 1 to {MAX_CHANNELS}.")

    sources, channels = [path], {}
    for row in rows:
        channel = _channel(row, sources)
        if channel.name in channels:
            raise row.error("name", f"'{channel.name}' appears twice.")
        channels[channel.name] = channel
    return Instrument(tuple(channels.values()), tuple(dict.fromkeys(sources)))


def write_channels(path: Path, instrument: Instrument) -> None:
    """A table for `read_channels`, with any beams and bandpasses in files beside it."""
    rows = []
    for number, channel in enumerate(instrument.channels):
        row = {column: getattr(channel, column) for column in COLUMNS}
        row["pixel_window"] = "yes" if channel.pixel_window else "no"
        if math.isnan(channel.prior_sigma_arcmin):
            row["prior_arcmin"] = None
        if channel.beam is not None:
            row["beam"] = f"beam_{number:03}.txt"
            np.savetxt(path.parent / row["beam"], np.c_[range(len(channel.beam)), channel.beam])
        if channel.bandpass is not None:
            row["bandpass"] = f"bandpass_{number:03}.txt"
            np.savetxt(path.parent / row["bandpass"], np.transpose(channel.bandpass.table()))
        rows.append({k: "" if cell is None or cell != cell else cell for k, cell in row.items()})
    used = [column for column in COLUMNS if any(row[column] != "" for row in rows)]
    write_table(path, used, ([row[column] for column in used] for row in rows))


def _channel(row: Row, sources: list[Path]) -> Channel:
    if not row.text("name"):
        raise row.error("name", "it is empty.")
    if row.text("name").lower() in ("total", "sum"):
        raise row.error("name", "this is a row of totals, not a channel: remove it.")
    if math.isnan(row.number("fwhm_arcmin", math.nan)) and not row.text("beam"):
        raise row.error("fwhm_arcmin", "give the beam's width here (0 for none), or a beam table.")
    numbers = {}
    for column, (default, low, high) in _NUMBERS.items():
        numbers[column] = row.number(column, default)
        if numbers[column] < low or numbers[column] > high:
            raise row.error(column, f"{row.text(column)} is outside {low:g} to {high:g}.")
    if numbers["prior_arcmin"] and math.isnan(numbers["prior_sigma_arcmin"]):
        raise row.error("prior_sigma_arcmin", "a prior needs its width.")

    def file(column: str) -> Path:
        path = row.path.parent / Path(row.text(column).replace("\\", "/")).expanduser()
        if column != "map":
            if not path.is_file():
                raise row.error(column, f"there is no file {path}.")
            sources.append(path)
        return path

    def choice(column: str, options: list[str], default: str) -> str:
        text = row.text(column).lower() or default
        if text not in options and text != default:
            raise row.error(column, f"'{row.text(column)}' is unknown. {suggestion(text, options)}")
        return text

    bandpass = None
    if is_number(row.text("bandpass")):
        if not 0 <= row.number("bandpass") < 2:
            raise row.error(
                "bandpass", "a number here is the band's width over its centre, as 0.3."
            )
        bandpass = Bandpass.top_hat(numbers["frequency_ghz"], row.number("bandpass"))
    elif row.text("bandpass"):
        bandpass = read_bandpass(file("bandpass"), numbers["frequency_ghz"])
    return Channel(
        **{column: row.text(column) for column in _TEXT},  # type: ignore[arg-type]
        **numbers,  # type: ignore[arg-type]
        beam=read_beam(file("beam")) if row.text("beam") else None,
        bandpass=bandpass,
        map=file("map") if row.text("map") else None,
        convention=choice("convention", ["cosmo", "iau"], "").upper(),
        pixel_window=_YES_NO[choice("pixel_window", list(_YES_NO), "yes")],
    )


def read_beam(path: Path) -> Array:
    """b_ℓ from ℓ = 0, from the columns ℓ and b_ℓ, or from b_ℓ alone."""
    table = read_numbers(path, ["ell", "b_ell"], optional=1)
    if table.shape[1] > 2:
        raise InputError(f"{path}: a beam table has two columns, ℓ and b_ℓ, not {table.shape[1]}.")
    ell = table[:, 0] if table.shape[1] == 2 else np.arange(len(table))
    if np.any(np.diff(ell) <= 0) or ell[0] > 2 or not 2 <= ell[-1] < 1e6:
        raise InputError(f"{path}: ℓ must start at 2 or below, and rise.")
    beam = np.interp(np.arange(int(ell[-1]) + 1), ell, table[:, -1])
    if not 0.5 < beam[2] < 1.5:
        raise InputError(f"{path}: b_ℓ must be near 1 at ℓ = 2, and it is {beam[2]:g}.")
    return beam


def read_bandpass(path: Path, centre_ghz: float) -> Bandpass:
    """A band from the columns frequency in GHz and response to uniform spectral radiance."""
    table = read_numbers(path, ["frequency_ghz", "response"])
    frequency, response = table[np.argsort(table[:, 0]), :2].T
    frequency, response = frequency[frequency > 0], response[frequency > 0]
    if len(frequency) < 2 or response.sum() <= 0:
        raise InputError(f"{path}: a bandpass needs two rows or more, and a positive response.")
    mean = np.trapezoid(frequency * response, frequency) / np.trapezoid(response, frequency)
    if not 0.6 < mean / centre_ghz < 1.5:
        raise InputError(
            f"{path}: the band is centred on {mean:.4g}, and its channel on {centre_ghz:g} GHz. "
            "The first column must be in GHz."
        )
    return Bandpass.tabulated(frequency, response)
