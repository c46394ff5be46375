"""The parameters that all sorters share, and how any are checked."""

import reprlib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)


class Checked(BaseModel):
    """Each parameter's type, default, range and description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


_Checked = TypeVar("_Checked", bound=Checked)


def validated(kind: type[_Checked], values: dict[str, Any], name: str) -> _Checked:
    """The parameters of `name`, or an error that names each fault."""
    try:
        return kind(**values)
    except ValidationError as error:
        faults = [
            f"{fault['loc'][0]}={reprlib.repr(fault['input'])}: {fault['msg'].removeprefix('Value error, ')}"
            if fault["loc"]
            else str(fault["ctx"]["error"])
            for fault in error.errors()
        ]
        if any(fault["type"] == "extra_forbidden" for fault in error.errors()):
            faults.append(f"the parameters are {', '.join(kind.model_fields)}")
        raise ValueError(f"Invalid parameters for {name}. {'; '.join(faults)}.") from None


def _as_lists(values: Any) -> Any:
    """With arrays and tables, at any depth, made lists."""
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    values = values.tolist() if hasattr(values, "tolist") else values
    return [_as_lists(value) for value in values] if isinstance(values, list | tuple) else values


class SharedParams(Checked):
    """Of the front end, the learning and the classifying."""

    freq_min: float = Field(default=200.0, ge=100, le=1000, description="Lower edge of the pass band, in Hz.")
    freq_max: float = Field(
        default=8000.0, ge=2000, description="Upper edge of the pass band, in Hz. Sampling may set a lower one."
    )
    detect_threshold: float = Field(
        default=4.5, ge=3, description="Height, in noise SDs and of either sign, of the events that are learned from."
    )
    ms_before: float | None = Field(
        default=None,
        ge=0.5,
        le=6,
        description="Length of a template before its peak, in ms. None: 2, or as the data need.",
    )
    ms_after: float | None = Field(
        default=None,
        ge=1,
        le=6,
        description="Length of a template after its peak, in ms. None: 3, or as the data need.",
    )
    radius_um: float = Field(
        default=120.0, gt=0, description="How far from its largest channel a spike is seen, in µm."
    )
    learning_seconds: float = Field(
        default=300.0, gt=0, description="The data that is learned from first, in seconds, spread over the recording."
    )
    correct_motion: bool = Field(
        default=True, description="Whether to look for motion where the geometry allows, and undo what is proven."
    )
    motion: str | dict[str, Any] | None = Field(
        default=None, description="A SpikeInterface Motion, or its folder, which takes the place of our first guess."
    )
    track_segments: bool = Field(
        default=True, description="Whether segments between which the cells have changed are sorted apart, and linked."
    )
    mask_artefacts: bool = Field(
        default=True, description="Whether stimulation artefacts are masked. Gaps, saturation and NaN always are."
    )
    artefact_times: list[float] | list[list[float]] | None = Field(
        default=None, description="Times of stimulus artefacts, which are masked, in seconds on the recording's clock."
    )
    exclude_periods: list[tuple[float, float]] | list[list[tuple[float, float]]] | None = Field(
        default=None,
        description="Pairs of a start and a stop, in seconds on that clock, between which nothing is sorted.",
    )
    keep_mua: bool = Field(
        default=True, description='Whether units whose quality is "mua" are returned beside the "good" ones.'
    )
    model: str | None = Field(
        default=None, description="The folder of an earlier run, whose units and unit ids are used instead of learning."
    )
    dask_scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler, on whose workers learning and classifying run."
    )
    seed: int = Field(default=0, ge=0, description="Seed of the choice of chunks in each round of learning.")

    @field_validator("motion", mode="before")
    @classmethod
    def _plain_motion(cls, motion: Any, field: ValidationInfo) -> Any:
        if motion is not None and not field.data.get("correct_motion", True):
            raise ValueError("it would not be used with correct_motion=False. Give only one of the two")
        motion = motion.to_dict() if hasattr(motion, "to_dict") else motion
        return {name: _as_lists(own) for name, own in motion.items()} if isinstance(motion, dict) else motion

    @field_validator("model", "motion", mode="before")
    @classmethod
    def _absolute(cls, folder: object) -> object:
        return str(Path(folder).absolute()) if isinstance(folder, str | Path) else folder

    @field_validator("artefact_times", "exclude_periods", mode="wrap")
    @classmethod
    def _plain_lists(cls, values: Any, check: ValidatorFunctionWrapHandler, field: ValidationInfo) -> Any:
        are_periods = field.field_name == "exclude_periods"
        try:
            checked = check(_as_lists(values))
        except ValidationError:
            kind = "pairs, as in [(10, 12.5)]" if are_periods else "numbers, as in [1.5, 2.5]"
            raise ValueError(f"give a list of finite {kind}, or such a list for each segment") from None
        for entry in (checked or []) * are_periods:
            for start, stop in [entry] if isinstance(entry, tuple) else entry:
                if stop <= start:
                    raise ValueError(f"the period ({start:g}, {stop:g}) must stop after it starts")
        return checked

    @property
    def band(self) -> tuple[float, float]:
        """The pass band."""
        return self.freq_min, self.freq_max
