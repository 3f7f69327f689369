"""Draw the paper's five figures and one that explains the method, and print the numbers in them."""

import argparse
import warnings
from pathlib import Path

import torch
from tqdm.auto import tqdm

from benchmarks.paper import collapse, real, synthetic
from benchmarks.tasks import read


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="the folder of eeg.npz and usps.npz; without it, figures 1 to 3 only"
    )
    parser.add_argument("--output", type=Path, default=Path("figures"), help="default: figures")
    parser.add_argument("--draws", type=int, default=10, help="training sets per point; default: 10")
    parser.add_argument("--features", type=int, default=1000, help="the largest p; default: 1000")
    parser.add_argument(
        "--prior", type=float, default=0.5, help="of the rare class in figures 1 to 3; default: 0.5"
    )
    options = parser.parse_args(arguments)
    p, draws, priors = options.features, options.draws, (options.prior, 1 - options.prior)
    if p < 40 or draws < 1 or min(priors) <= 0:
        parser.error("--features must be at least 40, --draws at least 1, and --prior between 0 and 1")
    tasks = real.tasks(options.data) if options.data else []
    try:
        for task in tasks:
            read(task.path)
    except (OSError, ValueError) as error:
        parser.error(f"{error}. Run `python -m benchmarks.datasets --sets eeg usps`")
    options.output.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    widths = [2 * (p * tenths // 20) for tenths in (1, 2, 4, 6, 8, 10)]
    steps = draws * (len(synthetic.GAMMAS) + len(widths) + len(tasks) * len(real.RATIOS))
    with tqdm(desc="Figures", total=steps) as bar, warnings.catch_warnings(action="ignore"):
        first, facts = synthetic.histograms(p, priors)
        plots = [
            synthetic.against_gamma(p, priors, draws, bar.update),
            synthetic.against_width(widths, priors, draws, bar.update),
        ]
        plots += [real.against_ratio(task, draws, bar.update) for task in tasks]
    print(facts)
    for curves in plots:
        curves.show()
    for number, figure in enumerate([first, *(curves.figure() for curves in plots)], 1):
        figure.savefig(options.output / f"figure{number}.png", dpi=100)
    collapse.figure().savefig(options.output / "collapse.png", dpi=130)
    print(f"\nWrote {len(plots) + 2} figures to {options.output}")


if __name__ == "__main__":
    main()
