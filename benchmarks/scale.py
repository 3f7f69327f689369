"""Time and peak memory of large fits on synthetic rows, each in a process of its own."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks.tables import show
from rqda_torch import ClassStatistics, ImprovedRQDAHead

_JOBS = [(250_000, 512, 10), (500_000, 512, 10), (1_000_000, 512, 10), (100_000, 768, 1000)]
_BATCH = 1000


def _peak_bytes() -> int:
    if sys.platform == "linux":  # There, `ru_maxrss` starts from the parent process's.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(rows: int, width: int, classes: int) -> list[str]:
    """Stream Gaussian classes whose sizes fall from 100 to 1, then fit."""
    baseline, streaming = _peak_bytes(), 0.0
    torch.manual_seed(0)
    means, shares = torch.randn(classes, width) * 4 / width**0.5, torch.logspace(0, -2, classes)
    statistics = ClassStatistics(width, classes)
    for _ in range(rows // _BATCH):
        labels = shares.multinomial(_BATCH, replacement=True)
        batch = means[labels] + torch.randn(_BATCH, width)
        start = time.perf_counter()
        statistics.update(batch, labels)
        streaming += time.perf_counter() - start
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # A few of 1,000 classes draw a single row.
        ImprovedRQDAHead(width, classes).fit_statistics(statistics)
    fitting, memory = time.perf_counter() - start, _peak_bytes() - baseline
    return [
        f"{rows:,}",
        str(width),
        f"{classes:,}",
        f"{streaming:.1f}",
        f"{fitting:.1f}",
        f"{memory / 1e9:.2f}",
    ]


def run() -> None:
    header = ["rows", "features", "classes", "streaming, s", "fit, s", "peak GB above the imports"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        show("Large fits", header, (pool.submit(_measure, *job).result() for job in _JOBS))
