"""The parameters of an ICA fit."""

from typing import Literal

from pydantic import Field

from si_mci4sc.base.params import Checked


class IcaParams(Checked):
    """The manual's page on ICA describes each."""

    selection: Literal["balanced", "random", "all_samples"] = "balanced"
    peak_fraction: float | None = Field(default=None, gt=0, le=1)
    detect_threshold: float = Field(default=5.0, ge=2)
    ms_before: float = Field(default=0.5, ge=0, le=5)
    ms_after: float = Field(default=1.0, ge=0.1, le=5)
    freq_min: float = Field(default=300.0, ge=100, le=1000)
    freq_max: float = Field(default=6000.0, ge=2000)
    skewness_threshold: float = Field(default=0.1, ge=0)
    focus_threshold: float = Field(default=0.2, ge=0, le=1)
    dropped_weight: float = Field(default=0.0, ge=0, le=1)
    block_channels: int = Field(default=64, ge=8)
    max_seconds: float = Field(default=60.0, gt=0)
    max_iter: int = Field(default=200, ge=1)
    seed: int = Field(default=0, ge=0)
