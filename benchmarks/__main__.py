"""Print the tables of docs/benchmarks.md."""

import argparse
import warnings
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from benchmarks import accuracy, reliability, scale, speed
from benchmarks.peers import PEERS
from benchmarks.tasks import listed_tasks, whole_file

_TABLES = ["accuracy", "reliability", "speed", "scale"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        help="a folder with tasks.json, or one .npz of x_train, y_train, x_test and y_test",
    )
    parser.add_argument(
        "--tables", nargs="+", choices=_TABLES, help="default: all, or accuracy and speed for a file"
    )
    parser.add_argument("--tasks", nargs="+", help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, help="default: 0 1 2, or 0 for a file")
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS), help="default: all")
    options = parser.parse_args(arguments)
    own = options.data.is_file()
    try:
        tasks = [whole_file(options.data)] if own else listed_tasks(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if unknown := set(options.tasks or []) - {task.name for task in tasks}:
        parser.error(f"unknown tasks {sorted(unknown)}; there are {[task.name for task in tasks]}")
    tasks = [task for task in tasks if not options.tasks or task.name in options.tasks]
    tables = options.tables or (["accuracy", "speed"] if own else _TABLES)
    seeds = options.seeds or ([0] if own else [0, 1, 2])

    warnings.simplefilter("ignore", ConvergenceWarning)
    if "accuracy" in tables:
        accuracy.run(tasks, seeds, options.peers)
    if "reliability" in tables:
        reliability.run(tasks, seeds)
    if "speed" in tables:
        speed.run(tasks, seeds)
    if "scale" in tables:
        scale.run()


if __name__ == "__main__":
    main()
