"""The parameters of `classify_sweeps`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from si_mci4sc.base.params import Checked


class SweepParams(Checked):
    """The manual's page on sweeps describes each."""

    ms_before: float = Field(default=50.0, ge=0, le=10_000)
    ms_after: float = Field(default=250.0, ge=5, le=10_000)
    freq_max: float = Field(default=1000.0, ge=10)
    baseline_ms: float = Field(default=5.0, ge=0)
    polarity: Literal["negative", "positive"] = "negative"
    valley_from_ms: float = Field(default=0.0, ge=0)
    valley_to_ms: float = Field(default=60.0, gt=0)
    max_shift_ms: float = Field(default=15.0, ge=0)
    peak_ms: float = Field(default=35.0, gt=0)
    smoothing: Literal["average", "aic"] = "average"
    recognition: Literal["matched_filter", "contour"] = "matched_filter"
    clustering: Literal["kmeans", "som", "agglomerative"] = "kmeans"
    features: Literal["waveforms", "landmarks"] = "waveforms"
    metric: (
        Literal["correlation", "uncentered_correlation", "euclidean", "manhattan", "minkowski", "chebyshev"] | None
    ) = None
    minkowski_p: float = Field(default=3.0, ge=1)
    linkage: Literal["average", "single", "complete"] = "average"
    objective: Literal["distance", "variance", "ratio"] = "distance"
    num_clusters: int | None = Field(default=None, ge=1, le=100)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        if self.valley_from_ms + 1 > min(self.valley_to_ms, self.ms_after):
            raise ValueError("valley_from_ms must come at least 1 ms before valley_to_ms and the end of the sweep")
        return self
