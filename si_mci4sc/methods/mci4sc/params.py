"""The parameters of the mci4sc sorter."""

from typing import Literal, Self

from pydantic import Field, model_validator

from si_mci4sc.base.params import SharedParams


class Params(SharedParams):
    """Those that choose the variant."""

    variant: Literal["extended", "published"] = Field(
        default="extended", description='"extended", or "published" for the method as Camarda\'s thesis gives it.'
    )
    num_units: int | None = Field(
        default=None, ge=1, description="The number of clusters of the published variant. None finds it."
    )

    @model_validator(mode="after")
    def _check_variant(self) -> Self:
        if self.num_units is not None and self.variant != "published":
            raise ValueError('num_units needs variant="published"; the default variant finds the number itself')
        if self.variant == "published" and (self.model or self.motion or self.dask_scheduler):
            raise ValueError("model, motion and dask_scheduler need the default variant")
        return self
