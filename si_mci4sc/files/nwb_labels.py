"""Bring an NWB file of ours up to date with a curation that has only labelled or removed units.

That needs neither the recording's clock nor pynwb, which is slow to start.
"""

import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.storage import disk_space
from si_mci4sc.plugin.inputs.recordings import MANUAL

MEANING = "A person's label."


def unit_ids_in(path: Path) -> list[int]:
    """List the units of a file, or none if it cannot be read."""
    try:
        with h5py.File(path, "r") as file:
            return list(file["units/id"][:].tolist())
    except (OSError, KeyError):
        return []


def _replace(group: h5py.Group, name: str, values: Any, dtype: Any = None) -> None:
    attributes, dtype = dict(group[name].attrs), dtype or group[name].dtype
    del group[name]
    group.create_dataset(name, data=values, dtype=dtype).attrs.update(attributes)


def _keep_rows(units: h5py.Group, name: str, is_kept: np.ndarray) -> None:
    """A ragged column has an index, which says where each row ends."""
    if (index := f"{name}_index") in units:
        lengths = np.diff(units[index][:].astype(np.int64), prepend=0)
        _replace(units, name, units[name][:][np.repeat(is_kept, lengths)])
        _replace(units, index, np.cumsum(lengths[is_kept]))
        units[index].attrs["target"] = units[name].ref
    else:
        _replace(units, name, units[name][:][is_kept])


def write_labels(source: Path, target: Path, ids: Ints, columns: Mapping[str, list[Any]]) -> None:
    """Copy a file with the units of these ids alone, and with these columns in place of its own."""
    with disk_space(target):
        shutil.copyfile(source, target)
        with h5py.File(target, "r+") as file:
            units = file["units"]
            names, is_kept = list(units.attrs["colnames"]), np.isin(units["id"][:], ids)
            for name in [] if is_kept.all() else ["id", *names]:
                _keep_rows(units, name, is_kept)
            for name in (one for one in names if one.startswith(MANUAL)):
                del units[name]
            for name, values in columns.items():
                if name.startswith(MANUAL):
                    kind = {"namespace": "hdmf-common", "neurodata_type": "VectorData", "object_id": str(uuid.uuid4())}
                    column = units.create_dataset(name, data=values, dtype=h5py.string_dtype())
                    column.attrs.update(kind | {"description": MEANING})
                elif name in names:
                    _replace(units, name, values)
            kept = [name for name in dict.fromkeys([*names, *columns]) if name in units]
            units.attrs["colnames"] = np.array(kept, h5py.string_dtype())
            _replace(file, "identifier", str(uuid.uuid4()))
