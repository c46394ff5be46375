"""The parameters of the mci4sc sorter."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Params(BaseModel):
    """Each parameter's type, default, range and description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    freq_min: float = Field(200.0, ge=100, le=1000, description="Lower edge of the pass band, in Hz.")
    freq_max: float = Field(8000.0, ge=2000, description="Upper edge of the pass band, in Hz.")
    detect_threshold: float = Field(4.5, ge=3, description="In noise SDs.")
    ms_before: float = Field(2.0, ge=0.5, le=5, description="Length of a waveform before its peak, in ms.")
    ms_after: float = Field(3.0, ge=1, le=7, description="Length of a waveform after its peak, in ms.")
    radius_um: float = Field(150.0, gt=0, description="How far from its largest channel a waveform reaches, in µm.")
    learning_seconds: float = Field(300.0, gt=0, description="x")
    rounds: int = 4
    seed: int = 0
