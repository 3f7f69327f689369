"""Run every code block of the manual, and the README's Python, in the order of the page."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

from rqda_torch.lightning.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_code_blocks_run(page):
    for split in ("train", "val"):
        for name, level in (("dark", 0), ("light", 150)):
            Path("photos", split, name).mkdir(parents=True)
            for index, pixels in enumerate(
                np.random.default_rng(len(split)).integers(100, size=(6, 16, 16), dtype=np.uint8)
            ):
                Image.fromarray(pixels + level).save(f"photos/{split}/{name}/{index}.png")
    paths = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
    }
    namespace = {"__name__": "__main__"}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert language in ("python", "sh", "math")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh" and code.startswith("rqda-torch"):
            for line in code.splitlines():
                main(shlex.split(line)[1:])
        elif language == "sh" and page.name != "README.md":  # The README's other commands run this suite.
            subprocess.run(["sh", "-ec", code], env=os.environ | paths, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
