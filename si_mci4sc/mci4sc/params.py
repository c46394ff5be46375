"""The parameters of the mci4sc sorter."""

from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator


class Params(BaseModel):
    """Each parameter's type, default, range and description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    variant: Literal["extended", "published"] = Field(
        default="extended", description='"extended", or "published" for the method as Camarda\'s thesis gives it.'
    )
    num_units: int | None = Field(
        default=None, ge=1, description="The number of clusters of the published variant. None finds it."
    )
    freq_min: float = Field(default=200.0, ge=100, le=1000, description="Lower edge of the pass band, in Hz.")
    freq_max: float = Field(
        default=8000.0, ge=2000, description="Upper edge of the pass band, in Hz. Sampling may set a lower one."
    )
    detect_threshold: float = Field(
        default=4.5, ge=3, description="Height, in noise SDs and of either sign, of the events that are learned from."
    )
    ms_before: float = Field(default=2.0, ge=0.5, le=4, description="Length of a template before its peak, in ms.")
    ms_after: float = Field(default=3.0, ge=1, le=6, description="Length of a template after its peak, in ms.")
    radius_um: float = Field(
        default=120.0, gt=0, description="How far from its largest channel a spike is seen, in µm."
    )
    learning_seconds: float = Field(
        default=300.0, gt=0, description="The most data to learn from, in seconds, spread over the recording."
    )
    correct_motion: bool = Field(
        default=True, description="Whether to look for motion where the geometry allows, and undo any that is found."
    )
    model: str | None = Field(
        default=None, description="The folder of an earlier run, whose units and unit ids are used instead of learning."
    )
    dask_scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler, on whose workers the chunks are classified."
    )
    seed: int = Field(default=0, ge=0, description="Seed of the clustering.")

    @model_validator(mode="after")
    def _check_variant(self) -> Self:
        if self.num_units is not None and self.variant != "published":
            raise ValueError('num_units needs variant="published"; the default variant finds the number itself')
        if self.variant == "published" and (self.model or self.dask_scheduler):
            raise ValueError("model and dask_scheduler need the default variant")
        return self

    @field_validator("model", mode="before")
    @classmethod
    def _absolute(cls, folder: object) -> object:
        return str(Path(folder).absolute()) if isinstance(folder, str | Path) else folder

    @property
    def band(self) -> tuple[float, float]:
        """The pass band."""
        return self.freq_min, self.freq_max
