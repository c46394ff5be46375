"""Libraries of extracellular waveforms, which MEArec simulates from its cell models with NEURON and LFPy."""

import contextlib
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats

TETRODE = "tetrode-mea-l"
DRIFTING = "-drifting"
_STILL = {"n": 30, "min_amp": 15, "ncontacts": 1, "seed": 7}  # n places for each of 13 cell models
_DRIFT = {"n": 8, "min_amp": 40, "drifting": True, "drift_steps": 11, "min_drift": 30, "max_drift": 50}


def library_path(name: str, cache: Path, given: Path | None) -> Path:
    """The file of a probe's library: from `given` if it is there, else from the cache, else simulated."""
    for folder in (given, cache / "templates"):
        if folder and (folder / f"{name}.h5").is_file():
            return folder / f"{name}.h5"
    if not (find_spec("neuron") and find_spec("LFPy")):
        raise ValueError(
            f'Simulating {name}.h5 needs NEURON and LFPy. Run pip install ".[benchmarks]", '
            "or give --templates a folder that holds it."
        )
    import MEArec

    print(f"Simulating the waveforms for {name}, once. This takes about ten minutes.", flush=True)
    params = MEArec.get_default_templates_params() | _STILL | {"probe": name.removesuffix(DRIFTING)}
    if name.endswith(DRIFTING):
        params |= _DRIFT | {"drift_zlim": [30, 45]}
    path = (cache / "templates" / f"{name}.h5").absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # for NEURON's compiler
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch, contextlib.chdir(scratch):
        models = MEArec.get_default_cell_models_folder()
        library = MEArec.gen_templates(models, params, scratch, n_jobs=os.cpu_count(), verbose=False)
        MEArec.save_template_generator(library, "draft.h5", verbose=False)
        Path("draft.h5").replace(path)
    return path


def largest_channels(path: Path) -> Floats:
    """(waveforms, samples): each waveform of a library on its deepest channel, in µV at 32 kHz."""
    import MEArec

    templates = np.asarray(MEArec.load_templates(path).templates, float)
    return np.asarray(templates[np.arange(len(templates)), templates.min(2).argmin(1)])


def as_wire(path: Path) -> Any:
    """A library for one wire, which is for each cell the contact that sees it best."""
    import MEArec
    import MEAutility

    library = MEArec.load_templates(path, return_h5_objects=False)
    library.templates = largest_channels(path)[:, None]
    library.info["electrodes"] = MEAutility.return_mea_info("monotrode") | {"plane": "yz"}
    return library
