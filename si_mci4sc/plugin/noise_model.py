"""The `noise_model` extension."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.methods.pouzat.params import NoiseParams
from si_mci4sc.plugin.extension import Extension, contents

if TYPE_CHECKING:
    import pandas as pd

    from si_mci4sc.methods.pouzat.noise import NoiseModel

_COLUMNS = "sweeps", "freedom", "chi2_ratio", "chi2_gap", "chi2_p", "moment_sd", "moment_p"


class ComputeNoiseModel(Extension):
    """The covariance of the noise over channels and time (Pouzat, Mazor and Laurent, 2002).

    Parameters
    ----------
    freq_min, freq_max : float, default: 300, 6000
        The pass band, in Hz.
    ms_before, ms_after : float, default: 1, 2
        The extent of a sweep around its peak.
    num_channels : int, default: 6
        The size of the neighbourhood around each channel.
    block_seconds : float, default: 300
        About how long each model holds.
    """

    extension_name = "noise_model"
    Params = NoiseParams

    def _set_params(
        self,
        *,
        freq_min: float = 300.0,
        freq_max: float = 6000.0,
        ms_before: float = 1.0,
        ms_after: float = 2.0,
        num_channels: int = 6,
        block_seconds: float = 300.0,
    ) -> dict[str, Any]:
        return self._checked_call(locals())

    def _run(self, **job_kwargs: Any) -> None:
        from si_mci4sc.methods.pouzat.silence import fit_noise
        from si_mci4sc.sorter.traces.chunks import MARGIN, Grid

        source, spikes = contents(self.sorting_analyzer)
        with self._workers(job_kwargs) as workers:
            model, checks = fit_noise(source, spikes, self.checked(self.params), workers)
        grid, origins = Grid(source.rate), source.origins
        chunks = grid.chunks(source)
        starts = [origins[chunks[i].segment] + (chunks[i].start + MARGIN) * grid.ratio for i in model.first_chunks]
        self.data = {part.name: getattr(model, part.name) for part in fields(model)}
        self.data["block_starts_s"] = np.array(starts) / source.rate
        self.data["times_ms"] = (np.arange(model.window[1]) - model.window[0]) * 1000 / grid.rate
        for name in (*_COLUMNS, "chi2", "moments"):
            self.data[name] = np.array([[getattr(one, name) for one in row] for row in checks])
        self.data["about"] = self._stamp()

    def _get_data(self) -> "pd.DataFrame":
        """The checks, with a row for each block of time and channel."""
        import pandas as pd

        homes, starts = np.asarray(self.data["homes"]), np.asarray(self.data["block_starts_s"])
        levels = [np.arange(len(starts)), self.data["about"]["channel_ids"]]
        columns = {name: np.asarray(self.data[name])[:, homes].ravel() for name in _COLUMNS}
        index = pd.MultiIndex.from_product(levels, names=["block", "channel_id"])
        return pd.DataFrame({"start_s": np.repeat(starts, len(homes))} | columns, index)

    def get_channel_ids(self, channel_id: Any) -> np.ndarray:
        """The neighbourhood of a channel, in the order of the covariance."""
        model = self._model()
        rows = model.neighbourhoods[model.homes[self._index(channel_id)]]
        return np.asarray(np.take(self.data["about"]["channel_ids"], rows))

    def get_times_ms(self) -> Floats:
        """The times of a sweep's samples, which are not at the recording's rate."""
        return np.asarray(self.data["times_ms"])

    def get_covariance(self, channel_id: Any, block: int = 0) -> Floats:
        """Γ for sweeps on the neighbourhood of a channel, one channel after another, in µV² if gains are known."""
        return self._model().covariance(self._index(channel_id, block), block)

    def get_whitener(self, channel_id: Any, block: int = 0) -> Floats:
        """U, such that U Γ Uᵀ is the identity. It has a row for each degree of freedom."""
        return self._model().whitener(self._index(channel_id, block), block)

    def _model(self) -> "NoiseModel":
        from si_mci4sc.methods.pouzat.noise import NoiseModel

        return NoiseModel(**{part.name: np.asarray(self.data[part.name]) for part in fields(NoiseModel)})

    def _index(self, channel_id: Any, block: int = 0) -> int:
        ids, blocks = self.data["about"]["channel_ids"], len(self.data["first_chunks"])
        if channel_id not in ids:
            raise ValueError(f"There is no channel {channel_id!r}. Give one of the analyzer's channel_ids.")
        if not 0 <= block < blocks:
            raise ValueError(f"There is no block {block}. Give one from 0 to {blocks - 1}.")
        return int(ids.index(channel_id))

    # Curation changes the labels of spikes, not the noise between them.
    def _select_units_extension_data(self, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(self.data)

    _after_curation = _select_units_extension_data
