"""Find the config files named on the command line, and read them however they were saved."""

import codecs
from importlib import resources
from pathlib import Path

import yaml


def resolve(arguments: list[str], scratch: Path) -> list[str]:
    """`arguments` with each `--config` pointing at a plain copy, in `scratch`, of the file that it names."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for index, word in enumerate(words[:-1]):
        if word in ("--config", "-c"):
            name = words[index + 1]
            copy = scratch / f"{index}-{Path(name).name}"
            copy.write_text(yaml.safe_dump(_parse(name)), encoding="ascii")
            words[index + 1] = str(copy)
    return words


def _read(name: str) -> bytes:
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path.read_bytes()
    files = resources.files("rqda_torch.configs").iterdir()
    bundled = {file.name.removesuffix(".yaml"): file for file in files if file.name.endswith(".yaml")}
    if (stem := name.removeprefix("configs/").removesuffix(".yaml")) not in bundled:
        raise FileNotFoundError(
            f"there is no config file {name}. The built-in ones are {', '.join(sorted(bundled))}"
        )
    return bundled[stem].read_bytes()


def _parse(name: str) -> dict[str, object]:
    content = _read(name)
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encoding = next((codec for mark, codec in marks.items() if content.startswith(mark)), "utf-8-sig")
    try:
        settings = yaml.safe_load(content.decode(encoding).rstrip("\x1a"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"{name}, line {line}: the text is not UTF-8. Save the file as UTF-8") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {error}") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{name} holds no settings; expected sections such as model: and data:")
    return settings
