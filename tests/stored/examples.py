"""One small example of all that users store, and what a release reads from it.

`python -m tests.stored.examples NAME.zip` writes the archive of the installed release. It holds what that release
read back, which every later one must read too. The recordings are left out, and simulated again on unpacking.
With `--small`, it holds only a fit of `subtract_templates` and a recovered sorting that has a clock. With
`--curated`, it holds a folder that was checked and curated, one that was edited in Phy, a curated one of cut-outs, and
one of `live`.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import fields
from pathlib import Path
from unittest import mock

import numpy as np
import spikeinterface.core as si
import spikeinterface.sorters as ss
import zarr

import si_mci4sc
from si_mci4sc.simulation import evoked_experiment, simulate, tetrode_cells

SORTERS = "mci4sc", "pouzat_em", "ubd_lite"
ANALYZERS = {"analyzer": "binary_folder", "analyzer.zarr": "zarr"}
EXTENSIONS = "noise_model", "pouzat_tests", "ica"
PREPROCESSORS = "ica_backproject", "ica_sources", "subtract_templates"
INPUTS = "recording", "traces.npy", "lfp.npy", "stimuli.csv"
EXPECTED = "expected.npz"
IN_ONE_CHUNK = {"n_jobs": 1, "chunk_duration": "10s", "progress_bar": False}
LIVE = "live", "traces.npy", "--rate", "20000", "--model", "sort", "--seconds", "0.5", "--outlet", "none", "-o", "live"
_HERE = "<examples>"  # stands for the folder in the paths that SpikeInterface stores


def write_inputs(folder):
    """The recordings that the examples were made from, and the true spikes."""
    recording, truth = simulate(tetrode_cells(15)[:3], seconds=8, sampling_rate=20_000)
    np.save(folder / "traces.npy", recording.get_traces())
    evoked, times, *_ = evoked_experiment(30, noise=0.08)
    np.save(folder / "lfp.npy", evoked.get_traces())
    np.savetxt(folder / "stimuli.csv", times)
    return recording.save(folder=folder / "recording", verbose=False, **IN_ONE_CHUNK), truth


def write_examples(folder):
    recording, truth = write_inputs(folder)
    for name in SORTERS:
        ss.run_sorter(name, recording, folder=folder / name)
    _interrupt(recording, folder / "interrupted")
    for name, kind in ANALYZERS.items():
        analyzer = si.create_sorting_analyzer(truth, recording, format=kind, folder=folder / name, sparse=False)
        analyzer.compute(list(EXTENSIONS))
    for name in PREPROCESSORS:
        changed = getattr(si_mci4sc, name)(recording, *[truth] * (name == "subtract_templates"))
        changed.dump_to_json(folder / f"{name}.json", relative_to=folder)
    si_mci4sc.recover_units(recording, truth.select_units([0, 1]), folder=folder / "recovery", keep=[0, 1])

    command = [sys.executable, "-c", "from si_mci4sc.cli import app; app()"]
    benchmarks = [sys.executable, "-m", "benchmarks", "accuracy", "sweeps", "--quick"]
    for arguments in (
        [*command, "sort", "traces.npy", "--rate", "20000", "--output", "sort"],
        [*command, "sweeps", "lfp.npy", "--rate", "5000", "--stimuli", "stimuli.csv", "--output", "sweeps"],
        [*benchmarks, "-c", "tiny", "--sorter", "mci4sc", "--output", "benchmark", "--cache", "cache"],
    ):
        subprocess.run(arguments, cwd=folder, check=True)


def _interrupt(recording, folder):
    """Leave a run with its model and its first part."""
    replace = Path.replace

    def fail_on_second_part(written, path):
        if path.name == "1.npz":
            raise KeyboardInterrupt
        replace(written, path)

    with mock.patch.object(Path, "replace", fail_on_second_part), contextlib.suppress(KeyboardInterrupt):
        ss.run_sorter("mci4sc", recording, folder=folder, n_jobs=1)


def read_sorter(folder):
    results = si_mci4sc.read_results(folder)
    stored = {part.name: getattr(results, part.name) for part in fields(results)}
    stored = {name: own for name, own in stored.items() if name != "sparse_templates"} | {
        "templates": results.templates
    }
    return stored | read_sorting(ss.read_sorter_folder(folder))


def read_sorting(sorting):
    properties = {f"property {name}": sorting.get_property(name) for name in sorting.get_property_keys()}
    return {"spike vector": sorting.to_spike_vector(), "unit ids": sorting.unit_ids} | properties


def read_analyzer(folder):
    analyzer, found = si.load_sorting_analyzer(folder), {}
    for name in set(EXTENSIONS) & set(analyzer.get_saved_extension_names()):
        extension = analyzer.get_extension(name)
        found[f"{name} params"] = json.dumps(extension.params, sort_keys=True)
        found |= {f"{name} {key}": value for key, value in extension.data.items() if key not in ("about", "metrics")}
        tables = extension.get_data()
        for part, table in tables.items() if isinstance(tables, dict) else [("table", tables)]:
            found |= {f"{name} {part} {column}": np.array(table[column].tolist()) for column in table}
    return found


def can_open(name):
    """The examples are in zarr 3, and SpikeInterface 0.105 installs zarr 2."""
    return ".zarr" not in name or not zarr.__version__.startswith("2.")


def read_examples(folder):
    """Arrays by example and by name."""
    found = {name: read_sorter(folder / name) for name in (*SORTERS, "sort/sorting")}
    found |= {name: read_analyzer(folder / name) for name in (*ANALYZERS, "sort/analyzer") if can_open(name)}
    for name in PREPROCESSORS:
        found[name] = {"traces": si.load(folder / f"{name}.json", base_folder=folder).get_traces(0, 50_000, 52_000)}
    found["recovery"] = read_sorting(si.load(folder / "recovery" / "sorting"))
    found["recovery/second_pass"] = read_sorter(folder / "recovery" / "second_pass")
    return {
        f"{example}: {name}": np.asarray(value)
        for example, values in found.items()
        for name, value in values.items()
        if value is not None
    }


def write_small_input(folder):
    """Two brief segments of whole numbers."""
    recording, truth = simulate(tetrode_cells(40)[:2], seconds=1.2, sampling_rate=20_000)
    traces = np.round(recording.get_traces()).astype("int16")
    recording = si.NumpyRecording(np.split(traces, [22_000]), 20_000, channel_ids=list("abcd"))
    trains = {unit: truth.get_unit_spike_train(unit) for unit in truth.unit_ids}
    segments = [{unit: train[train // 22_000 == n] % 22_000 for unit, train in trains.items()} for n in range(2)]
    recording = recording.save(folder=folder / "recording", n_jobs=1, chunk_duration="2s", verbose=False)
    return recording, si.NumpySorting.from_unit_dict(segments, 20_000)


def write_small_examples(folder):
    recording, truth = write_small_input(folder)
    si_mci4sc.subtract_templates(recording, truth).dump_to_json(folder / "subtract_templates.json", relative_to=folder)
    recording.shift_times(100, 0)
    recording.set_times(200 + np.arange(2000) ** 1.1 / 20_000, 1)
    si_mci4sc.recover_units(recording, truth, folder=folder / "recovery", keep=[0, 1])
    shutil.rmtree(folder / "recovery" / "second_pass", ignore_errors=True)


def read_small_examples(folder):
    rest, sorting = (
        si.load(folder / "subtract_templates.json", base_folder=folder),
        si.load(folder / "recovery/sorting"),
    )
    times = {f"times {n}": sorting.get_unit_spike_train(0, n, return_times=True) for n in range(2)}
    return {"traces": rest.get_traces(1)} | read_sorting(sorting) | times


def write_curated_examples(folder):
    recording, truth = write_inputs(folder)
    peaks = truth.to_spike_vector()["sample_index"][1:-1]
    np.savetxt(folder / "events.csv", np.arange(1, 7))
    waveforms = recording.get_traces()[peaks[:, None] + np.arange(-10, 22)]
    si_mci4sc.sort_cutouts(waveforms, peaks / 20_000, 20_000, folder=folder / "cutouts")
    sort = "sort", "traces.npy", "--rate", "20000", "--events", "events.csv", "--output"
    for arguments in ((*sort, "sort"), ("check", "sort"), LIVE, (*sort, "edited", "--phy", "--nwb")):
        subprocess.run(
            [sys.executable, "-c", "from si_mci4sc.cli import app; app()", *arguments], cwd=folder, check=True
        )
    for name in ("sort", "cutouts"):
        si_mci4sc.curate(
            folder / name, {"format_version": "2", "unit_ids": [0, 1, 2], "merges": [{"unit_ids": [1, 2]}]}
        )
    _edit_in_phy_and_by_script(folder / "edited")


def _edit_in_phy_and_by_script(folder):
    """Split unit 0 and label unit 1 in Phy, label unit 2 by a script, and leave one more label in Phy."""
    clusters = np.load(path := folder / "phy" / "spike_clusters.npy").ravel()
    clusters[np.flatnonzero(clusters == 0)[::2]] = 3
    clusters[clusters == 0] = 4
    np.save(path, clusters)
    (folder / "phy" / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tmua\n2\tgood\n")
    si_mci4sc.curate(folder)
    kinds = {"cell type": {"label_options": ["narrow", "broad"], "exclusive": True}}
    labels = [{"unit_id": 2, "labels": {"cell type": ["narrow"]}}]
    si_mci4sc.curate(
        folder, {"format_version": "2", "unit_ids": [1, 2, 3, 4], "label_definitions": kinds, "manual_labels": labels}
    )
    (folder / "phy" / "cluster_layer.tsv").write_text("cluster_id\tlayer\n3\tfive\n")
    (folder / "phy" / "recording.dat").unlink()


def read_curated_examples(folder):
    names = [name for name in ("sort", "cutouts", "edited") if (folder / name).exists()]
    results = {name: si_mci4sc.read_results(folder / name) for name in names}
    kept = "spikes", "unit_ids", "quality", "templates"
    return {f"{name}: {part}": getattr(one, part) for name, one in results.items() for part in kept}


def _repoint(folder, old, new):
    for path in folder.rglob("*.json"):
        path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


def unpack(archive, folder):
    """The examples with their recordings, and the true spikes."""
    shutil.unpack_archive(archive, folder)
    _repoint(folder, _HERE, folder.as_posix())
    return write_inputs(folder)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute()
    write, read = {
        "--small": (write_small_examples, read_small_examples),
        "--curated": (write_curated_examples, read_curated_examples),
    }.get(sys.argv[-1], (write_examples, read_examples))
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        write(root)
        np.savez(root / EXPECTED, **read(root))
        for path in (root / name for name in (*INPUTS, "cache")):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        _repoint(root, str(root), _HERE)
        shutil.make_archive(str(archive.with_suffix("")), "zip", root)
