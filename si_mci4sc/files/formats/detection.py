"""Tell a format from a file's name, its first bytes and its neighbours, and find the files of a recording."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from si_mci4sc.files.formats.streams import Reading, Refusal, only_cut_outs

# Endings that only one format has, on the file that its reader is given or that holds the traces.
_SUFFIXES = {
    ".abf": "axon",
    ".brw": "biocam",
    ".cbin": "compressedbinaryibl",
    ".continuous": "openephys",
    ".edf": "edf",
    ".mda": "mda",
    ".mpx": "alphaomega",
    ".ncs": "neuralynx",
    ".nex": "neuroexplorer",
    ".nix": "nix",
    ".npy": "npy",
    ".nwb": "nwb",
    ".oebin": "openephys",
    ".pl2": "plexon2",
    ".plx": "plexon",
    ".rhd": "intan",
    ".rhs": "intan",
    ".smr": "spike2",
    ".smrx": "ced",
    ".tbk": "tdt",
    ".wav": "wav",
} | {f".ns{number}": "blackrock" for number in range(1, 7)}
_HDF5_SUFFIXES = ".h5", ".hdf5"
_RAW_SUFFIXES = ".bin", ".dat", ".raw", ".i16", ".f32"
_SAVED_FOLDER_FILES = "si_folder.json", "binary.json", ".zattrs", "zarr.json"
# Files without traces that belong to the recording in their folder, whatever it is called.
_OF_THE_FOLDER = {
    "openephys": r".*\.(spikes|events|openephys|timestamps)|settings(_\d+)?\.xml",
    "neuralynx": r".*\.(ntt|nse|nst|nev|nvt|nde)",
    "intan": r"(amplifier|auxiliary|supply|time|stim|(analog|digital)(in|out)|(amp|aux|vdd|board|dc|stim)-.*)\.dat"
    r"|settings\.xml",
    "alphaomega": r".*\.lsx",
    "tdt": r".*\.(tev|tsq|tdx|tin|tnt|sev)",
    "mda": r"params\.json|geom\.csv",
}
# Files that belong to the recording of their own name.
_OF_THE_NAME = {
    "blackrock": r"\.(nev|ccf|sif)",
    "compressedbinaryibl": r"\.(ch|meta)",
    "spikeglx": r"\.bin",
    "axona": r"\.(bin|\d+|pos|eeg\d*|egf\d*|inp|stm)",
    "neuroscope": r"\.(dat|lfp|eeg|nrs|(spk|res|clu|fet)\.\d+)",
    "neuronexus": r"_(data|timestamp)\.xdat",
}
_IN_OPEN_EPHYS = r"continuous\.dat|(sample_numbers|(synchronized_)?timestamps)\.npy|sync_messages\.txt"
_CUT_OUTS = r".*\.(nev|ntt|nse|nst|spikes|bxr|(spk|res|clu|fet)\.\d+)|firings.*\.mda"
_DEEPEST = 5  # levels of a folder that are searched: Open Ephys has its structure.oebin on the fourth
_HEAD_BYTES = 4096  # enough for the opening of any text header


def in_order(name: object) -> list[str]:
    """Make a sort key by which CSC2 comes before CSC10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name).casefold())]


def beside(path: Path, name: str) -> Path | None:
    """Find the file of this name, in any letter case, in the folder of another."""
    if (exact := path.parent / name).is_file():
        return exact
    return next((one for one in path.parent.iterdir() if one.name.casefold() == name.casefold()), None)


def spelled(path: Path, suffix: str) -> Path:
    """Find a file, or its companion, under the ending that a reader insists on."""
    if not (wanted := path.with_suffix(suffix)).is_file():
        if not (found := beside(path, wanted.name) or (path.suffix.casefold() not in _SUFFIXES and path)):
            raise Refusal(f"{path} needs {wanted.name}. Put it in the same folder.")
        raise Refusal(f"SpikeInterface reads {found} only if it ends in {suffix}. Rename it to {wanted.name}.")
    return wanted


def open_ephys_home(path: Path) -> Path | None:
    """Find the folder with the structure.oebin that describes a file or folder within it."""
    return next((folder for folder in path.parents[:3] if (folder / "structure.oebin").is_file()), None)


def head_of(path: Path) -> bytes:
    """Read a file's first bytes."""
    with suppress(OSError), path.open("rb") as file:  # a neighbour that cannot be read is no concern
        return file.read(_HEAD_BYTES)
    return b""


def _hdf5_format(path: Path) -> str | None:
    import h5py

    with suppress(OSError), h5py.File(path, "r") as file:
        signs = {
            "nwb": "nwb_version" in file.attrs,
            "mcsh5": "McsHdf5ProtocolType" in file.attrs or "Data/Recording_0" in file,
            "maxwell": "version" in file and ("wells" in file or "sig" in file),
            "biocam": "3BRecInfo" in file or any(name.startswith("Well_") for name in file),
            "mearec": "recordings" in file and "info" in file,
            "sinapsresearchplatformh5": "RealTimeProcessedData" in file,
            "nix": file.attrs.get("format") in ("nix", b"nix"),
        }
        return next((name for name, is_so in signs.items() if is_so), None)
    return None


def _own_format(path: Path) -> str | None:
    """Tell the format of which this is the main file, or one of the main files."""
    suffix = path.suffix.casefold()
    if re.fullmatch(_CUT_OUTS, path.name.casefold()):
        return None
    if suffix in _HDF5_SUFFIXES:
        return _hdf5_format(path)
    if suffix == ".meta" and beside(path, f"{path.stem}.bin"):
        return "spikeglx"
    if suffix == ".set" and b"trial_date" in head_of(path) and beside(path, f"{path.stem}.bin"):
        return "axona"
    if suffix == ".xml" and b"<acquisitionSystem" in head_of(path):
        return "neuroscope"
    if suffix == ".rec" and b"<Configuration" in head_of(path):
        return "spikegadgets"
    if suffix == ".raw" and head_of(path).startswith(b"MC_DataTool"):
        return "mcsraw"
    return "neuronexus" if path.name.casefold().endswith(".xdat.json") else _SUFFIXES.get(suffix)


def _is_cut_outs(path: Path) -> bool:
    is_axona = re.fullmatch(r"\.(set|\d+)", path.suffix.casefold()) and b"trial_date" in head_of(path)
    return bool(is_axona or re.fullmatch(_CUT_OUTS, path.name.casefold()))


def levels(folder: Path) -> Iterator[list[Path]]:
    """List a folder's files, then those in its folders, and so on. Hidden ones, as macOS leaves, are passed by."""
    folders = [folder]
    for _ in range(_DEEPEST):
        entries: list[Path] = []
        for one in folders:
            with suppress(PermissionError):
                entries += [entry for entry in one.iterdir() if not entry.name.startswith(".")]
        yield sorted((entry for entry in entries if entry.is_file()), key=in_order)
        folders = [entry for entry in entries if entry.is_dir()]


def _companions(path: Path, name: str) -> list[Path]:
    """Find the main files of a format to which another file belongs."""
    own = path.name.casefold()
    if name in _OF_THE_FOLDER and re.fullmatch(_OF_THE_FOLDER[name], own):
        return [one for one in next(levels(path.parent)) if _own_format(one) == name]
    if name in _OF_THE_NAME and (parts := re.fullmatch(f"(.+?){_OF_THE_NAME[name]}", own)):
        alike = [one for one in next(levels(path.parent)) if one.stem.casefold().removesuffix(".xdat") == parts[1]]
        return [one for one in alike if _own_format(one) == name]
    return []


def main_files(path: Path, name: str) -> list[Path]:
    """Find a format's main files: the uppermost in a folder, or those that a file goes with."""
    if path.is_file():
        return _companions(path, name) or [path]
    for files in levels(path):
        if found := [one for one in files if _own_format(one) == name]:
            return found
    raise Refusal(f"{path} holds no {name} recording. Give the file itself, or another --format.")


def every_file(folder: Path, *names: str) -> list[Path]:
    """Find the main files of some formats, at any depth in a folder."""
    found = [one for files in levels(folder) for one in files if _own_format(one) in names]
    return found or main_files(folder, names[0])


def one_of(path: Path, files: list[Path]) -> Path:
    """Return the only recording that a path stands for."""
    if len(files) > 1:
        raise Refusal(f"{path} holds {len(files)} recordings. Give one of them, such as {files[0]}.")
    return files[0]


def _of_folder(path: Path) -> str:
    if any((path / name).exists() for name in _SAVED_FOLDER_FILES):
        return "nwb" if ".nwb" in path.name.casefold() else "spikeinterface"
    if open_ephys_home(path):
        return "openephys"
    listed = list(levels(path))
    # Folders of results are full of .npy files, and a .wav beside a recording is a microphone's.
    found = [{_own_format(one) or "" for one in files} - {"", "npy", "wav"} for files in listed]
    for name in ("openephys", "spikeglx"):  # their folders often hold exports too
        if any(name in names for names in found):
            return name
    names = next((names for names in found if names), set())
    if "intan" in names:  # NeuroScope's .xml may describe the same file
        return "intan"
    if len(names) > 1:
        raise Refusal(f"{path} holds {' and '.join(sorted(names))} files. Give the file itself, or --format.")
    if names:
        return names.pop()
    if any(_is_cut_outs(one) for files in listed for one in files):
        raise only_cut_outs(path)
    raise Refusal(f"{path} holds no recording in a format that is detected. Give the file itself, or --format.")


def detect_format(path: Path, reading: Reading) -> str:
    """Tell the format by a file's name, contents and neighbours, or by what a folder holds."""
    path = path.absolute()
    if path.is_dir():
        return _of_folder(path)
    suffix = path.suffix.casefold()
    if reading.channels and (suffix in _RAW_SUFFIXES or reading.header_bytes):
        return "raw"
    if re.fullmatch(_IN_OPEN_EPHYS, path.name.casefold()) and open_ephys_home(path):
        return "openephys"
    if name := _own_format(path):
        return name
    if suffix in _HDF5_SUFFIXES:
        raise Refusal(
            f"{path} cannot be read as an HDF5 file of NWB, MCS, Maxwell, BioCam, MEArec, SiNAPS or NIX. "
            "Check that it is whole, or give --format."
        )
    if reading.channels:
        return "raw"
    # Of the two .nev, Blackrock's is tried first, since it must share its recording's name.
    for name in ("blackrock", *_OF_THE_FOLDER, *_OF_THE_NAME):
        if _companions(path, name):
            return name
    if _is_cut_outs(path):
        raise only_cut_outs(path)
    if suffix in _RAW_SUFFIXES:
        return "raw"
    if suffix == ".meta":
        raise Refusal(f"{path} has no .bin or .cbin of the same name beside it. Put them in one folder.")
    raise Refusal(f"The format of {path} is unknown. Give --format, or --rate, --channels and --dtype for raw binary.")
