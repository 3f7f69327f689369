import fast_start  # noqa: F401

# isort: split
import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Several libraries ask for full collections, which need not search what is imported.


@pytest.fixture(autouse=True)
def _seeded_and_in_a_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rqda_torch.photos._cache.default_folder", lambda: tmp_path / ".cache")


@pytest.fixture(autouse=True)
def _few_changed_photos(request, monkeypatch):
    """Most tests of photos need a projection, but not a good one."""
    if not request.node.get_closest_marker("all_changed_photos"):
        monkeypatch.setattr("rqda_torch.photos._camera_step._COPIES", 12)
        monkeypatch.setattr("rqda_torch.photos._camera_step._FOR_THE_ESTIMATE", 2)
