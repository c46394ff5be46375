"""The parameters of ubd_lite."""

from pydantic import Field

from si_mci4sc.base.params import SharedParams


class UbdParams(SharedParams):
    """With those of the firing laws."""

    refractory_ms: float = Field(default=1.0, ge=0.5, le=100, description="No unit fires again within this time.")
    regularity_limit: float = Field(
        default=0.8, gt=0, le=1, description="The largest ratio of SD to mean that the Gaussian interval law may have."
    )
    firing_prior: bool = Field(
        default=True, description="Whether each unit's law of intervals is fitted and used. If not, all are Poisson."
    )
