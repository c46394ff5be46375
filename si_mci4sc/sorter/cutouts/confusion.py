"""Most cut-outs are the tips of small cells and of the noise. Learning tiles that hash with templates."""

from typing import TypeVar

import numpy as np

from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.table.rows import NO_TEMPLATE
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units

_CONFUSED = 0.15  # share of a unit's spikes that may as well be another's, from which it is no unit of its own
_Model = TypeVar("_Model", bound=Model)


def with_confused_joined(model: _Model, rows: np.ndarray) -> _Model:
    """The model with each unit that cannot be told from a larger one made a part of that, the most confused first."""
    rows, labels = rows[rows["template"] != NO_TEMPLATE], model.units.copy()
    count, mains = labels.max(initial=-1) + 2, set(range(labels.max(initial=-1) + 1))
    owners, rivals = labels[rows["template"]] + 1, labels[rows["rivals"]] + 1
    shared = np.bincount((owners[:, None] * count + rivals).ravel(), rows["shares"].ravel(), count**2)
    shared, spikes = shared.reshape(count, count)[1:, 1:], np.bincount(owners, minlength=count)[1:]
    while True:
        confusion = (shared + shared.T) / 2 / np.maximum(spikes, 1)[:, None] * (spikes[:, None] < spikes)
        if confusion.max(initial=0) < _CONFUSED:
            break
        small, large = np.unravel_index(confusion.argmax(), confusion.shape)
        shared[large] += shared[small]
        shared[:, large] += shared[:, small]
        spikes[large] += spikes[small]
        shared[small] = shared[:, small] = spikes[small] = 0
        labels[labels == small] = large
        mains.remove(int(small))
    kept = np.array(sorted(mains), np.int64)
    labels = np.where(labels == BACKGROUND, BACKGROUND, np.searchsorted(kept, labels))
    return model.with_units(Units(labels, model.peak_lags, kept, model.is_good))[0]
