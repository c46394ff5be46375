"""Files that appear only once they are whole, and that say their format version."""

import errno
import gc
import math
import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

FORMAT_VERSION = 6  # of sorter folders
ANY_FILE = "A file of the recording"  # in an error, where its name is not known
_MOST_IN_MEMORY = 2**27  # bytes
_SHAPES = "_shapes"  # after a name
_WORTH_PACKING = 2**15  # values


class CutShort(ValueError):
    """A file is shorter than its description says."""


def cut_short(what: str | Path) -> CutShort:
    """Make the error for a file that is too short, with the remedy."""
    return CutShort(
        f"{what} is shorter than it was, or than its header says. "
        "Copy it again, or wait until it is written, and then run again."
    )


@contextmanager
def disk_space(what: str | Path) -> Iterator[None]:
    """Say plainly if the disk fills up, or allows no file so large."""
    try:
        yield
    except OSError as error:
        is_short = " requested and " in str(error)  # NumPy reports a short write without its errno
        again = "then run again or call si_mci4sc.resume(folder)."
        if again in str(error):
            raise
        if error.errno == errno.EFBIG or (is_short and _limits_files()):
            raise OSError(
                errno.EFBIG,
                f"File too large: the system allows none the size of {what}. Raise `ulimit -f`, or use a disk that is "
                f"not FAT32, {again}",
            ) from error
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or is_short:
            message = f"The disk is full, and has no room for {what}. Free some space, {again}"
            raise OSError(errno.ENOSPC, message) from error
        raise


def _limits_files() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY


@contextmanager
def whole_files(what: str | Path = ANY_FILE) -> Iterator[None]:
    """Say plainly if a file is too short to be mapped. The system's error names none, so the caller says `what`."""
    try:
        yield
    except ValueError as error:
        if not re.search(r"mmap (length|offset) is greater than file size|cannot mmap an empty file", str(error)):
            raise
        raise cut_short(what) from error


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that appears under its name only once it is whole."""
    draft = path.with_name(path.name + ".partial")
    try:
        with disk_space(path), draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Make a temporary folder. Windows removes no open file, and a recording closes its own only when collected."""
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
        try:
            yield Path(folder)
        finally:
            gc.collect()


def scratch(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Make an empty array. A large one is a nameless file, which the system can page out."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size <= _MOST_IN_MEMORY:
        return np.empty(shape, dtype)
    with (
        disk_space(f"{size >> 20} MB of scratch data in {tempfile.gettempdir()} (TMPDIR moves it)"),
        tempfile.TemporaryFile() as file,
    ):
        if hasattr(os, "posix_fallocate"):  # else a full disk would show later, as a crash
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def stacked(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Join one or more arrays end to end. Once they are many, each goes to a nameless file as it comes."""
    arrays, held, size = iter(arrays), [], 0
    for array in arrays:
        held.append(array)
        if (size := size + array.nbytes) > _MOST_IN_MEMORY // 2:
            break
    else:
        return np.concatenate(held)
    with disk_space(f"scratch data in {tempfile.gettempdir()} (TMPDIR moves it)"), tempfile.TemporaryFile() as file:
        while held:
            file.write(held.pop(0).tobytes())
        for later in arrays:
            file.write(later.tobytes())
        file.flush()
        return np.asarray(np.memmap(file, array.dtype, "r+")).reshape(-1, *array.shape[1:])


class Spool(ExitStack):
    """An array that is too large to hold, and grows in a nameless file of some folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._file, self._count, self._like = self.enter_context(tempfile.TemporaryFile(dir=folder)), 0, np.zeros(0)  # noqa: SIM115

    def __len__(self) -> int:
        return self._count

    def append(self, rows: np.ndarray) -> None:
        """Add some rows, which are of one type and shape each time."""
        self._file.write(np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data)
        self._count, self._like = self._count + len(rows), rows[:0].copy()

    def copy_to(self, file: IO[bytes]) -> None:
        """Write it as a `.npy` file."""
        shape = self._count, *self._like.shape[1:]
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(self._like) | {"shape": shape})
        self._file.seek(0)
        shutil.copyfileobj(self._file, file, 2**22)


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays and spools as NumPy's `savez` would, with the format version. Those of many zeros are packed."""
    with writing(path) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in {"format_version": FORMAT_VERSION, **arrays}.items():
            is_large = isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.size > _WORTH_PACKING
            is_sparse = is_large and np.count_nonzero(array) < array.size / 4
            archive.compression = zipfile.ZIP_DEFLATED if is_sparse else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Spool):
                    array.copy_to(member)
                else:
                    npy.write_array(member, np.asarray(array), allow_pickle=False)


def flattened(name: str, arrays: Sequence[Any]) -> dict[str, np.ndarray]:
    """Store arrays of one rank and of any shapes as two, since each array of a file takes long to open."""
    values = np.concatenate([np.ravel(one) for one in arrays]) if len(arrays) else np.zeros(0)
    return {name: values, name + _SHAPES: np.array([np.shape(one) for one in arrays], np.int64)}


def taken_apart(name: str, stored: Mapping[str, np.ndarray]) -> list[Any]:
    """Return the arrays that `flattened` has stored under a name."""
    shapes = stored[name + _SHAPES].tolist()
    parts = np.split(stored[name], np.cumsum([math.prod(shape) for shape in shapes], dtype=np.int64))
    return [part.reshape(shape).copy()[()] for part, shape in zip(parts, shapes, strict=False)]


def load_arrays(path: Path, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Read what `save_arrays` wrote, or those of some names that it has."""
    with np.load(path) as file:
        check_version(int(file["format_version"]), path)
        return {name: file[name] for name in file.files if name != "format_version" and name in (names or [name])}


def check_version(version: int, what: Path | str, newest: int = FORMAT_VERSION) -> None:
    """Refuse what a later release stored."""
    if version > newest:
        raise ValueError(
            f"{what} has format version {version}, and this si-mci4sc reads up to {newest}. "
            "Upgrade si-mci4sc to open it."
        )
