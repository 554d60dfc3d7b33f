"""The docs' samples run, their links lead somewhere, and their tables match the code."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from nomagym.files.toml import preset_names
from nomagym.observations.lookahead.features import FEATURES, SCALES
from nomagym.scenarios.scenario import PRESETS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("agents/*/shipped/*.md")]
BRIEFLY = {  # later options win, so these shorten a command and keep the rest of it
    "train": "--steps 1 --set envs=128 --set rollout_steps=4 --set validation_episodes=1",
    "sweep": "--steps 1 --seeds 0 --ttis 2 --set tones=2",
    "evaluate": "--ttis 2 --no-references",
    "reproduce": "--ttis 2 --devices 1 --workers 1",
    "demo": "--steps 1 --ttis 2",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_samples_run_and_links_resolve(page, cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    text, names = page.read_text(), {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code[file.end() :])
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in re.findall(
                r"^(?:\.venv/bin/)?nomagym (.*)", code.replace("\\\n", ""), re.M
            ):
                words = shlex.split(line, comments=True)
                status, printed = cli(*words, *BRIEFLY.get(words[0], "").split())
                assert status == 0, printed
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_feature_table_matches_the_observation():
    text = (ROOT / "docs" / "environments.md").read_text()
    names, scales = zip(*re.findall(r"^\| `(\w+)` \| ([\d.]+) \| ", text, re.M), strict=True)
    assert names[: len(FEATURES)] == FEATURES
    assert list(map(float, scales)) == pytest.approx(SCALES[: len(scales)])


def test_every_preset_is_described_and_every_page_is_listed():
    text, readme = (ROOT / "docs" / "scenarios.md").read_text(), PAGES[0].read_text()
    assert [name for name in preset_names(PRESETS) if f"`{name}`" not in text] == []
    assert [page for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []
