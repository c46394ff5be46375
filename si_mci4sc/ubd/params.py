"""The parameters of ubd_lite."""

from pydantic import Field

from si_mci4sc.base.params import SharedParams

_FROM_DATA = " None takes it from the data."


class UbdParams(SharedParams):
    """The window may be longer than the other sorters', and the rest are of the firing laws."""

    ms_before: float | None = Field(  # type: ignore[assignment]
        default=None, ge=0.5, le=6, description="Length of a template before its peak, in ms." + _FROM_DATA
    )
    ms_after: float | None = Field(  # type: ignore[assignment]
        default=None, ge=1, le=6, description="Length of a template after its peak, in ms." + _FROM_DATA
    )
    refractory_ms: float = Field(default=1.0, ge=0.5, le=100, description="No unit fires again within this time.")
    regularity_limit: float = Field(
        default=0.8, gt=0, le=1, description="The largest ratio of SD to mean that the Gaussian interval law may have."
    )
    firing_prior: bool = Field(
        default=True, description="Whether each unit's law of intervals is fitted and used. If not, all are Poisson."
    )
