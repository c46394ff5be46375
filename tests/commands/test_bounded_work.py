"""What the command adds to a sorting does not grow with the recording, and asking for help loads no sorter."""

import subprocess
import sys

import numpy as np
import pytest
from spikeinterface.core import ChannelSparsity, create_sorting_analyzer, load_sorting_analyzer

from si_mci4sc.commands import mean_waveforms
from si_mci4sc.simulation import Cell, simulate, tetrode_cells


def test_means_are_spikeinterfaces_of_the_same_spikes_and_a_slow_unit_has_its_share(tmp_path, monkeypatch):
    monkeypatch.setattr(mean_waveforms, "SECONDS", 5)
    recording, truth = simulate(
        [tetrode_cells(60)[0], Cell((30, 8, 15), -110, rate=1)], seconds=40, sampling_rate=10_000
    )
    spikes, mask = truth.to_spike_vector(), np.array([[1, 1, 0, 1], [0, 1, 1, 0]], bool)
    chosen = mean_waveforms.chosen_spikes(spikes, 2, 10_000)
    assert len(np.unique(spikes["sample_index"][chosen][spikes["unit_index"][chosen] == 0] // 10_000)) == 5
    assert set(np.flatnonzero(spikes["unit_index"] == 1)) <= set(chosen)

    sparsity = ChannelSparsity(mask, truth.unit_ids, recording.channel_ids)
    analyzer = create_sorting_analyzer(truth, recording, "binary_folder", tmp_path / "analyzer", sparsity=sparsity)
    analyzer.compute("random_spikes").data["random_spikes_indices"] = chosen
    theirs = dict(analyzer.compute("templates", n_jobs=1).data)
    mean_waveforms.compute_templates(analyzer)
    for name, ours in load_sorting_analyzer(tmp_path / "analyzer").get_extension("templates").data.items():
        np.testing.assert_allclose(ours, theirs.pop(name), atol=0.1)
    assert not theirs


@pytest.mark.parametrize("arguments", [["--help"], ["sort", "--help"]])
def test_help_does_not_import_spikeinterface(arguments):
    program = "import sys; sys.modules['spikeinterface'] = None; from _si_mci4sc_command import main; main()"
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, check=True)
    assert "Usage" in done.stdout
