import os
import subprocess
import sys

import pytest
from helpers import ROOT


def run(script):
    result = subprocess.run(
        [sys.executable, ROOT / "tests/lightning" / script],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_two_gloo_processes():
    assert "ranks [0, 1] passed over gloo" in run("ddp_script.py")


@pytest.mark.slow
def test_spawned_and_forked_processes():
    assert "all started and came back" in run("spawn_script.py")
