"""A campaign's parameters. data/campaign.toml explains each key."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from mpipol import limits

CASES = ("unrotated", "rotated", "derotated", "joint")
STATISTICS = ("original", "AG", "AGnEB", "IG", "IGnEB")
BUILT_IN_INSTRUMENTS = ("litebird",)
_DEFAULT_LMAX = 600


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _statistics(value: Any) -> Any:
    return {name.lower(): name for name in STATISTICS}.get(str(_lower(value)), value)


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    return value


def _power_of_two(nside: int) -> int:
    if nside & (nside - 1):
        raise ValueError("nside must be a power of 2")
    return nside


def _file(value: Any, info: ValidationInfo) -> Any:
    """A path, which is relative to the parameter file."""
    if not isinstance(value, str | Path):
        raise ValueError("the path of a file is needed")
    path = (info.context or Path()) / Path(str(value).replace("\\", "/")).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path.resolve()


def _number_or_file(kind: type, high: float) -> BeforeValidator:
    def check(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str | Path) and not re.fullmatch(r"[\d.]+", str(value)):
            return _file(value, info)
        number = float(_no_flag(value)) if isinstance(value, str | int | float) else -1
        if not 0 < number <= high or kind(number) != number:
            whole = "whole " if kind is int else ""
            raise ValueError(f"need a {whole}number above 0 and at most {high}, or a file")
        return kind(number)

    return BeforeValidator(check)


def _instrument(value: Any, info: ValidationInfo) -> Any:
    return _lower(value) if _lower(value) in BUILT_IN_INSTRUMENTS else _file(value, info)


def _listed(value: Any) -> Any:
    return (
        [word.strip() for word in value.strip("[]").split(",")] if isinstance(value, str) else value
    )


Lower = BeforeValidator(_lower)
Int = Annotated[int, BeforeValidator(_no_flag)]
Float = Annotated[float, BeforeValidator(_no_flag)]
Nside = Annotated[Int, AfterValidator(_power_of_two)]
Mask = Annotated[float | Path, _number_or_file(float, 1)]
Case = Annotated[Literal["unrotated", "rotated", "derotated", "joint"], Lower]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Sky(Table):
    foregrounds: Annotated[str, Lower] = "galaxy"
    statistics: Annotated[
        Literal["original", "AG", "AGnEB", "IG", "IGnEB"], BeforeValidator(_statistics)
    ] = "original"
    r: Float = Field(0.0, ge=0, le=10)
    birefringence_arcmin: Float = Field(0.0, ge=-1800, le=1800)
    seed: Int = Field(0, ge=0)
    varying_indices: bool = False
    eb_correlation: Float = Field(0.0, gt=-1, lt=1)
    small_scales: bool = True

    @property
    def uses_pysm(self) -> bool:
        return self.foregrounds not in ("none", "galaxy")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.foregrounds != "galaxy" and (self.varying_indices or self.eb_correlation):
            raise ValueError('varying_indices and eb_correlation need foregrounds = "galaxy"')
        if self.foregrounds == "none" and self.statistics != "original":
            raise ValueError(f'statistics = "{self.statistics}" needs foregrounds to stand in for')
        return self


class Miscalibration(Table):
    correlation: Float = Field(1.0, ge=0, le=1)
    scale: Float = Field(1.0, ge=0, le=1e4)
    uniform_arcmin: Float = Field(0.0, ge=0, le=2700)


class Observation(Table):
    nside: Nside = Field(512, ge=4, le=limits.MAX_NSIDE)
    level: Annotated[Literal["maps", "harmonic"], Lower] = "maps"
    noise_scale: Float = Field(1.0, gt=0, le=1e6)
    lmax: Int | None = Field(None, ge=4, le=limits.MAX_LMAX)
    mask: Mask | None = None
    apodization_deg: Float = Field(3.0, ge=0, le=45)
    hits: Annotated[Path, BeforeValidator(_file)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.level == "harmonic" and (self.mask not in (None, 1) or self.hits):
            raise ValueError('a mask or a hit map needs pixels: set level = "maps"')
        return self


class Analysis(Table):
    estimator: Annotated[Literal["robust", "matrix", "auto", "cross", "total"], Lower] | None = None
    lmin: Int = Field(3, ge=2)
    lmax: Int = Field(_DEFAULT_LMAX, ge=2, le=limits.MAX_LMAX)
    bins: Int = Field(50, ge=1, le=limits.MAX_LMAX)
    binning: Annotated[Literal["uniform", "log", "raw", "smooth"], Lower] = "uniform"
    channels: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)] | None = None
    common: bool = False
    prior: bool = False
    birefringence: bool = False
    iterations: Int | None = None


class SeparationParams(Table):
    angles: str = ""
    prior: str = ""
    cases: Annotated[list[Case], BeforeValidator(_listed)] = Field(list(CASES), min_length=1)  # type: ignore[arg-type]
    nside: Nside = Field(64, ge=2, le=limits.MAX_SEPARATION_NSIDE)
    fwhm_arcmin: Float | None = Field(None, gt=0, le=10800)
    mask: Mask = 0.6
    clusters: Annotated[int | Path, _number_or_file(int, limits.MAX_CLUSTERS)] = 1
    ranks_per_simulation: Int = Field(1, ge=1)
    sampler: Annotated[Literal["emcee", "gaussian"], Lower] = "emcee"
    steps: Int = Field(1000, ge=20, le=100_000)
    method: Annotated[Literal["direct", "alternating"], Lower] = "direct"
    iterations: Int = Field(20, ge=1, le=100_000)
    foreground_maps: bool = True

    @property
    def chain_steps(self) -> int:
        return self.steps if self.sampler == "emcee" else 0

    @property
    def alternations(self) -> int:
        return self.iterations if self.method == "alternating" else 0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        self.cases = sorted(set(self.cases), key=CASES.index)
        return self


class Params(Table):
    simulations: Int = Field(100, ge=1, le=limits.MAX_SIMULATIONS)
    first_simulation: Int = Field(0, ge=0, le=10**12)
    seed: Int = Field(1, ge=0)
    instrument: Annotated[str | Path, BeforeValidator(_instrument)] = "litebird"
    sky: Sky = Field(default_factory=Sky)  # type: ignore[arg-type]
    miscalibration: Miscalibration = Field(default_factory=Miscalibration)  # type: ignore[arg-type]
    observation: Observation = Field(default_factory=Observation)  # type: ignore[arg-type]
    angles: dict[str, Analysis] = Field(default_factory=dict, max_length=1000)
    separation: SeparationParams | None = None

    @property
    def lmax(self) -> int:
        """The band limit of the simulated sky."""
        return self.observation.lmax or max(self._reaches().values())

    @property
    def spectra_lmax(self) -> int:
        return max(analysis.lmax for analysis in self.angles.values())

    def _reaches(self) -> dict[str, int]:
        reaches = {f"angles.{name}.lmax": each.lmax for name, each in self.angles.items()}
        if self.separation:
            reaches["twice separation.nside"] = 2 * self.separation.nside
        return reaches

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        nside, separation = self.observation.nside, self.separation
        self.angles = self.angles or {"default": Analysis.model_validate({})}
        for name, analysis in self.angles.items():
            if not re.fullmatch(r"\w[\w+-]{0,63}", name):
                raise ValueError(f"angles.{name}: name it with letters, digits, _ and - only")
            if "lmax" not in analysis.model_fields_set:
                analysis.lmax = min(_DEFAULT_LMAX, self.observation.lmax or 2 * nside)
        if separation:
            self._resolve_separation(separation)
        for key, reach in {**self._reaches(), "observation.lmax": self.lmax}.items():
            if reach > self.lmax:
                raise ValueError(f"{key} is {reach}, above observation.lmax = {self.lmax}")
            if self.observation.level == "maps" and reach >= 3 * nside:
                raise ValueError(
                    f"{key} is {reach}, but observation.nside = {nside} holds ℓ ≤ {3 * nside - 1}"
                )
        return self

    def _resolve_separation(self, separation: SeparationParams) -> None:
        if "nside" not in separation.model_fields_set:
            separation.nside = min(separation.nside, self.observation.nside)
        best = [name for name, each in self.angles.items() if each.estimator in (None, "robust")]
        separation.angles = separation.angles or [*best, *self.angles][0]
        separation.prior = separation.prior or separation.angles
        for key, name in (("angles", separation.angles), ("prior", separation.prior)):
            if name not in self.angles and (key, name) != ("prior", "none"):
                raise ValueError(
                    f"separation.{key} is '{name}', but the analyses are {', '.join(self.angles)}"
                )
