"""Run every code block of the README and the manual, in the order of its page, and check the links."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

from rqda_torch.lightning.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(.*?)\n(.*?)^```", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"\d+\.\d+")


def write_photos():
    for split in ("train", "val"):
        noise = np.random.default_rng(len(split)).integers(100, size=(6, 16, 16), dtype=np.uint8)
        for name, level in (("dark", 0), ("light", 150)):
            Path("photos", split, name).mkdir(parents=True)
            for index, pixels in enumerate(noise):
                Image.fromarray(pixels + level).save(f"photos/{split}/{name}/{index}.png")
    shutil.copytree("photos/val/dark", "new_photos")


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "rqda-torch":
        main(arguments)
    elif program == "python":
        subprocess.run([sys.executable, *arguments], env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    else:
        assert program in ("pip", "make")  # They install the package, run this suite or take hours.


def assert_same_output(printed, shown):
    """The words must match, and the decimals nearly, since another processor rounds differently."""
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split()
    actual, expected = ([float(number) for number in DECIMAL.findall(text)] for text in (printed, shown))
    assert actual == pytest.approx(expected, rel=0.01, abs=0.11)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_code_blocks_run_and_print_what_is_shown(page, capsys):
    write_photos()
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        printed = capsys.readouterr().out
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        elif language == "text":
            assert_same_output(printed, code)
        else:
            assert language in ("math", "{toctree}", "{include} ../CONTRIBUTING.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    """As on GitHub. Sphinx checks the built site, but never reads the README."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
