"""Photograph the demo's report for the README, in Chromium. The page is set in two columns, to be short."""

import os
import subprocess
import tempfile
from pathlib import Path

TWO_COLUMNS = """<style>
body { max-width: none; height: 1130px; margin: 0 8px; columns: 2; column-gap: 40px; column-fill: auto; }
h2 { margin-top: .8em; }
h2:nth-of-type(3), h3:nth-of-type(3) { break-before: column; }
.track { width: 60px; }
</style>"""

output = Path("figures/report.png").resolve()
output.parent.mkdir(exist_ok=True)
with tempfile.TemporaryDirectory() as scratch:
    page = Path(scratch, "report.html")
    page.write_text(Path("runs/demo/model.html").read_text("utf-8") + TWO_COLUMNS, "utf-8")
    options = [
        "--headless",
        "--hide-scrollbars",
        "--disable-background-networking",
        "--window-size=1540,1126",
    ]
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    subprocess.run(["chromium", *options, *as_root, f"--screenshot={output}", page.as_uri()], check=True)
