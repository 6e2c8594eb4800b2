"""The maps that a channel table lists, and masks, hit maps and cluster labels."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.files import car
from mpipol.files.brightness import KNOWN, Brightness, parse_unit
from mpipol.files.channel_table import write_channels
from mpipol.files.healpix import FRAME_CODES, Header, read_columns, read_header, write_maps
from mpipol.instrument.channels import Channel, Instrument
from mpipol.sphere import lazy_healpy as hp
from mpipol.sphere.harmonics import pixel_window

STOKES_COLUMNS = ("I_STOKES", "Q_STOKES", "U_STOKES")
TABLE_NAME = "channels.csv"


class ChannelMaps(Sequence[Array]):
    """Each map's Q and U [2, pixel] in µK_CMB, RING, COSMO, read from disk when indexed."""

    def __init__(self, instrument: Instrument) -> None:
        instrument.require("map", "give the path of its FITS file")
        self._channels = instrument.parts.channels
        self._headers = [read_header(channel.map) for channel in self._channels if channel.map]
        self._columns = [_stokes_columns(header) for header in self._headers]
        self._factors = list(map(_factors, self._channels, self._headers, self._columns))
        self.frame = _one_frame(self._headers)
        self.notes: list[str] = []  # what had to be assumed about the files
        pairs = zip(self._channels, self._headers, strict=True)
        silent = [each.name for each, header in pairs if not (each.convention or header.convention)]
        if silent:
            which = "any map" if len(silent) == len(self) else ", ".join(silent)
            self.notes.append(
                f"No `convention` or POLCCONV is given for {which}, so COSMO is assumed. "
                "If they are IAU maps, these results are wrong."
            )

    def __len__(self) -> int:
        return len(self._headers)

    def __getitem__(self, i: Any) -> Any:
        maps = _read_sky(self._headers[i], self._columns[i])
        if not (np.abs(maps) > 0).any(axis=1).all():
            raise InputError(f"{self._headers[i].path}: no polarization: Q or U is empty.")
        maps *= self._factors[i]
        return maps

    def temperature(self, i: int) -> Array:
        """The I [pixel] of a map, in µK_CMB."""
        header, channel = self._headers[i], self._channels[i]
        names = [
            re.sub(r"[^A-Z]|STOKES|MAP|SIGNAL|MEAN", "", name.upper()) for name in header.columns
        ]
        named = [
            j for j, name in enumerate(names) if name in ("I", "T", "TEMPERATURE", "INTENSITY")
        ]
        if not named and (len(names), self._columns[i]) != (3, [1, 2]):
            raise InputError(
                f"{header.path}: this takes the temperature, and there is no I among "
                f"its columns ({', '.join(header.columns)})."
            )
        column = named[0] if named else 0
        factor = _unit(channel, header, header.units[column]).to_cmb(channel)
        return _read_sky(header, [column])[0] * np.float32(factor)

    def pixel_window(self, i: int, lmax: int) -> Array:
        """What averaging the sky over a map's pixels does to its modes [ℓ]."""
        header = self._headers[i]
        return car.window(header, lmax) if header.is_car else pixel_window(header.nside, lmax)

    @property
    def band_limit(self) -> int:
        """The highest multipole that all the maps hold well."""
        return min(min(2 * h.nside, h.band_limit or 2 * h.nside) for h in self._headers)

    @property
    def cards(self) -> dict[str, int]:
        """What a rewritten copy of these maps must still say in its header."""
        limits = [header.band_limit for header in self._headers if header.band_limit]
        return {"MAX_LPOL": min(limits)} if limits else {}

    def read_beside(self, path: Path, counts: bool = False) -> Array:
        """A mask or label map, or a map of `counts` such as hits, in the frame of these maps."""
        header, notes = read_header(path), []
        if len(header.columns) > 1:
            notes.append(f"Of the columns of {path}, the first is used: {header.columns[0]}.")
        if header.frame and header.frame != self.frame:
            outcome = f"was rotated to the maps' {self.frame} frame"
            if not self.frame:
                outcome = "the maps, which name no frame, are taken to be so too"
            notes.append(f"{path} is in {header.frame} coordinates, and {outcome}.")
        self.notes += [note for note in notes if note not in self.notes]
        return read_scalar(path, frame=self.frame, counts=counts)


def read_maps(instrument: Instrument) -> ChannelMaps:
    """The maps in a channel table's `map` column. Headers are checked now; pixels wait."""
    return ChannelMaps(instrument)


def read_scalar(path: str | Path, *, frame: str = "", counts: bool = False) -> Array:
    """A file's first column [pixel] as RING, NaN where missing; turned to `frame` if given.

    `counts`, such as hits, grow with a pixel's area, which varies over a CAR map.
    """
    header = read_header(Path(path))
    values = (
        car.read_sampled(header, counts)
        if header.is_car
        else read_columns(header, [0], np.float64)[0]
    )
    if not np.any(values >= 0):
        raise InputError(f"{path}: every pixel is missing or negative.")
    if frame and header.frame and header.frame != frame:
        back = hp.Rotator(coord=[FRAME_CODES[frame], FRAME_CODES[header.frame]])
        centres = hp.pix2vec(header.nside, range(len(values)))
        values = values[hp.vec2pix(header.nside, *back(centres))]
    return values


def _read_sky(header: Header, columns: list[int]) -> Array:
    return car.read_sky(header, columns) if header.is_car else read_columns(header, columns)


def write_channel_maps(
    folder: Path, instrument: Instrument, maps: Iterable[Array], frame: str, **cards: object
) -> Path:
    """One FITS file for each map's Q/U or I/Q/U in µK_CMB, and the table that lists them."""
    names = [
        Path(f"{number:03}_{re.sub(r'[^A-Za-z0-9.-]', '_', name)[:60]}.fits")
        for number, name in enumerate(instrument.parts.names)
    ]
    inputs = {
        path.resolve() for path in (*instrument.sources, *instrument.parts.column("map")) if path
    }
    for name in (Path(TABLE_NAME), *names):
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"{folder / name} is an input, and would be overwritten: use another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, stokes in zip(names, maps, strict=True):
        write_maps(folder / name, stokes, STOKES_COLUMNS[-len(stokes) :], "uK_CMB", frame, **cards)
    remaining = iter(names)

    def relisted(row: Any) -> Any:
        beside = {
            key: getattr(row, key) and getattr(row, key).resolve() for key in ("hits", "mask")
        }
        return replace(row, map=next(remaining), unit="uK_CMB", convention="", **beside)

    channels = [
        replace(each, splits=tuple(map(relisted, each.splits))) if each.splits else relisted(each)
        for each in instrument.channels
    ]
    write_channels(folder / TABLE_NAME, Instrument(channels))
    return folder / TABLE_NAME


def _stokes_columns(header: Header) -> list[int]:
    names = [re.sub(r"[^A-Z0-9]", "", name.upper()) for name in header.columns]
    bare = [re.sub(r"STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|MEAN", "", name) for name in names]
    if "Q" in bare and "U" in bare:
        return [bare.index("Q"), bare.index("U")]
    unnamed = all(re.fullmatch(r"(COL(UMN)?|FIELD|UNKNOWN|MAP|SIGNAL)\d+", name) for name in names)
    if unnamed and len(names) in (2, 3):
        return [len(names) - 2, len(names) - 1]
    raise InputError(
        f"{header.path}: no polarization: there are no Q and U among its columns "
        f"({', '.join(header.columns)})."
    )


def _factors(channel: Channel, header: Header, columns: list[int]) -> Array:
    """What takes the file's Q and U to µK_CMB in the COSMO convention [2, 1]."""
    if header.convention not in ("", "COSMO", "IAU"):
        raise InputError(f"{header.path}: POLCCONV must be COSMO or IAU, not {header.convention}.")
    conventions = {channel.convention, header.convention} - {""}
    if len(conventions) > 1:
        raise InputError(
            f"{header.path}: its convention is {header.convention}, but the channel table says "
            f"{channel.convention}."
        )
    q, u = (_unit(channel, header, header.units[column]).to_cmb(channel) for column in columns)
    return np.array([[q], [-u if "IAU" in conventions else u]], np.float32)


def _unit(channel: Channel, header: Header, in_file: str) -> Brightness:
    in_file = in_file or str(header.cards.get("BUNIT") or header.cards.get("UNITS") or "")
    stated, found = parse_unit(channel.unit), parse_unit(in_file)
    advice = f"Give channel {channel.name} a `unit` in the channel table: {KNOWN}."
    if channel.unit and stated is None:
        raise InputError(f"{header.path}: the unit '{channel.unit}' is unknown. {advice}")
    if stated and found:
        kinds = {stated.kind, found.kind}
        if stated.scale != found.scale or len(kinds - {""}) > 1 or kinds == {"", "flux"}:
            raise InputError(
                f"{header.path}: its unit is {in_file}, but the channel table says {channel.unit}."
            )
    for unit in (stated, found):
        if unit and unit.kind:
            return unit
    if stated or found:
        raise InputError(
            f"{header.path}: the unit '{channel.unit or in_file}' could be CMB or RJ. {advice}"
        )
    raise InputError(f"{header.path}: the file names no unit that is known. {advice}")


def _one_frame(headers: Sequence[Header]) -> str:
    stated = [header for header in headers if header.frame]
    for header in stated:
        if header.frame != stated[0].frame:
            raise InputError(
                f"{header.path} is in {header.frame} coordinates and {stated[0].path} in "
                f"{stated[0].frame}: rotate them to one coordinate frame first."
            )
    return stated[0].frame if stated else ""
