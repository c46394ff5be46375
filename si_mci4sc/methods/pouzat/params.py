"""The parameters of the noise model, the tests and the sorter."""

from typing import Literal

from pydantic import Field

from si_mci4sc.base.params import Checked, SharedParams


class NoiseParams(Checked):
    """The space of events, and how often its noise is measured."""

    freq_min: float = Field(ge=200, le=1000)
    freq_max: float = Field(ge=2000, le=7000)
    ms_before: float = Field(ge=0.3, le=2)
    ms_after: float = Field(ge=0.5, le=3)
    num_channels: int = Field(ge=1, le=16)
    block_seconds: float = Field(ge=5)


class TestParams(Checked):
    """What a unit is held to."""

    strict: bool
    tolerance: float = Field(gt=0, lt=0.5)
    min_spikes: int = Field(ge=12)
    max_seconds: float | None = Field(gt=0)
    correct_motion: bool


class EmParams(SharedParams):
    """Of pouzat_em."""

    covariance: Literal["noise", "amplitude", "cluster"] = Field(
        default="amplitude",
        description='How the spikes of a unit vary: by the "noise" alone, as in the paper; in "amplitude" on each '
        'channel too; or with a covariance for each "cluster", for bursting cells.',
    )
    outlier_probability: float = Field(
        default=1e-4, ge=0, le=0.1, description="An event is an outlier if noise exceeds its χ² more rarely than this."
    )
