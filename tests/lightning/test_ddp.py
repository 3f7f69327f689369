import os
import subprocess
import sys

from helpers import ROOT


def test_two_gloo_processes():
    result = subprocess.run(
        [sys.executable, ROOT / "tests/lightning/ddp_script.py"],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert "ranks [0, 1] passed over gloo" in result.stdout, result.stderr
    assert result.returncode == 0
