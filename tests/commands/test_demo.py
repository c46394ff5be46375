import re

from tests.helpers import Page, command


def test_the_demo_prints_accuracies_and_keeps_an_earlier_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mci4sc-demo.png").write_text("mine")
    result = command("demo")
    assert result.exit_code == 0
    accuracies = [float(value) for value in re.findall(r" ([01]\.\d{3})$", result.output, re.MULTILINE)]
    assert len(accuracies) == 6 and min(accuracies) > 0.95
    assert (tmp_path / "mci4sc-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "mci4sc-demo.png").read_text() == "mine"
    assert "6: 6 single" in Page(tmp_path / "mci4sc-demo-2.html").text

    refused = command("demo", "--output", "mci4sc-demo.png")
    assert refused.exit_code == 1 and "exists" in refused.output
