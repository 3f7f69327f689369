"""Download the public data sets, and write the folders that `python -m benchmarks` reads."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.datasets import features, photos, tasks


def _list_tasks(data: Path, images: Path) -> None:
    """Write each folder's tasks.json, with the tasks whose sets are there."""
    of_features = {name: task for name, task in tasks.OF_FEATURES.items() if (data / task["file"]).exists()}
    of_images = {
        name: task for name, task in tasks.OF_IMAGES.items() if (images / f"{task['set']}.zip").exists()
    }
    (data / "tasks.json").write_text(json.dumps(of_features))
    (images / "tasks.json").write_text(json.dumps(of_images))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.datasets", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("data"), help="default: data")
    parser.add_argument("--sets", nargs="+", choices=[*features.SETS, *photos.SETS], help="default: all")
    options = parser.parse_args(arguments)
    data, images, downloads = options.output, options.output / "images", options.output / "downloads"
    for folder in (images, downloads):
        folder.mkdir(parents=True, exist_ok=True)

    jobs = {name: (features.write, data / f"{name}.npz") for name in features.SETS}
    jobs |= {name: (photos.write, images / f"{name}.zip") for name in photos.SETS}
    failures = []
    for name in options.sets or jobs:
        write, path = jobs[name]
        try:
            if not path.exists():
                write(name, downloads, path)
            print(f"{name}: {path}", flush=True)
        except (OSError, RuntimeError, ValueError) as error:  # torchvision raises the RuntimeError.
            failures.append(f"{name}: {error}")
    _list_tasks(data, images)
    if failures:
        sys.exit("\n".join(["Not built, so their tasks are left out:", *failures]))


if __name__ == "__main__":
    main()
