import re
import shutil

import psutil

from tests.helpers import Page, command


def test_the_demo_prints_accuracies_and_keeps_an_earlier_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mci4sc-demo.png").write_text("mine")
    remove, still_open = shutil.rmtree, []

    def as_on_windows(folder, *args, **kwargs):
        process = psutil.Process()
        held = process.open_files() + (process.memory_maps() if hasattr(process, "memory_maps") else [])
        still_open.append([one.path for one in held if one.path.startswith(str(folder))])
        remove(folder, *args, **kwargs)

    monkeypatch.setattr(shutil, "rmtree", as_on_windows)
    result = command("demo")
    assert result.exit_code == 0 and still_open and not any(still_open)
    accuracies = [float(value) for value in re.findall(r" ([01]\.\d{3})$", result.output, re.MULTILINE)]
    assert len(accuracies) == 6 and min(accuracies) > 0.95
    assert (tmp_path / "mci4sc-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "mci4sc-demo.png").read_text() == "mine"
    assert "6: 6 single" in Page(tmp_path / "mci4sc-demo-2.html").text

    refused = command("demo", "--output", "mci4sc-demo.png")
    assert refused.exit_code == 1 and "exists" in refused.output
