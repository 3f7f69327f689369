"""What a user installs works from outside the checkout, and imports point one way."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from helpers import ROOT


def test_the_wheel_runs_the_main_job_with_its_own_configs():
    for name in ("rqda_torch", "configs"):
        shutil.copytree(ROOT / name, Path("source", name))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "./source"], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", "site", *Path().glob("*.whl")], check=True)
    assert Path("site/rqda_torch/py.typed").is_file()

    config = Path("site/rqda_torch/configs/demo.yaml")
    config.write_text(config.read_text().replace("runs/demo", "runs/wheel"))  # Shows which copy is read.
    command = ["site/bin/rqda-torch", "fit", "--config", "demo", "--model.image_size=32"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": "site"}, text=True)
    assert "Estimated error" in output
    assert Path("runs/wheel/head.ckpt").is_file()
