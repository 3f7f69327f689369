"""The HTML report, as a browser shows it."""

import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from photos import SMALL, write_photos, write_weights
from PIL import Image

from rqda_torch.lightning.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<i onclick=x>&amp;"
FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--user-data-dir=profile",
    "--allow-file-access-from-files",
]  # fmt: skip
# The report allows no script of its own, so a page around it looks at what the browser made of it.
INSPECTOR = """<meta charset="utf-8"><iframe src="model.html" onload="
  const all = (query, read) => [...this.contentDocument.querySelectorAll(query)].map(read);
  document.querySelector('pre').textContent = JSON.stringify({
    widths: all('img', image => image.naturalWidth),
    classes: all('.recalls tbody th', cell => cell.textContent),
    matrix: all('.matrix td', cell => Number(cell.textContent)),
    suspects: all('#suspects img', image => image.alt),
    duplicates: all('#duplicates img', image => image.alt),
    examples: all('#heat-maps figcaption', caption => caption.textContent.trim().split(/\\s/)[0]),
    injected: all('[onclick], script', element => element.tagName),
  })"></iframe><pre></pre>"""


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_report_in_a_browser():
    colours = {MARKUP: (200, 40, 40), "猫": (40, 40, 200)}
    write_weights()
    write_photos("photos/train", (15, 25), colours)
    write_photos("photos/val", (2, 3), colours, seed=1)
    wrong = Path("photos/train", MARKUP, "0.PNG").rename('photos/train/猫/"wrong.png')
    Image.fromarray(
        np.array(Image.open("photos/train/猫/3.PNG")) ^ (np.eye(20, 24, dtype="u1")[..., None])
    ).save("photos/val/猫/copy.png")
    main(["fit", "photos", *SMALL])
    shutil.rmtree("photos")

    Path("inspector.html").write_text(INSPECTOR)
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *FLAGS, *as_root, "--dump-dom", Path("inspector.html").resolve().as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(unescape(re.search("<pre>(.+)</pre>", dom)[1]))
    assert (seen["classes"], seen["injected"], seen["matrix"]) == ([MARKUP, "猫"], [], [2, 0, 0, 4])
    assert seen["suspects"][0] == str(wrong)
    assert seen["duplicates"][:2] == ["photos/train/猫/3.PNG", "photos/val/猫/copy.png"]
    assert seen["examples"] == ["right"] * 5
    assert set(seen["widths"]) == {24}
