"""Find the config files named on the command line, and read them however they were saved."""

from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from rqda_torch._cli.arguments import is_path_option
from rqda_torch._data.text import decode

_TEXT, _NULL = "tag:yaml.org,2002:str", "tag:yaml.org,2002:null"
_BY_CLASS = ("priors", "costs", "prevalence", "min_recall", "min_precision")


def read(name: str) -> dict[str, Any]:
    try:
        loader = yaml.SafeLoader(decode(_content(name), name))
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise ValueError(f"{name} holds no settings; expected sections such as model: and data:")
        _tidy(root, name)
        return loader.construct_document(root)
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {error}") from None


def _content(name: str) -> bytes:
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


def _tidy(section: yaml.MappingNode, name: str) -> None:
    """Merge repeated sections, and keep paths and class names such as 2024 or "no" as they were written."""
    entries: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    for key, value in section.value:
        if not isinstance(key, yaml.ScalarNode):
            raise ValueError(f"{name}, line {key.start_mark.line + 1}: expected the name of a setting")
        earlier = entries.get(key.value, (None, None))[1]
        if isinstance(earlier, yaml.MappingNode) and isinstance(value, yaml.MappingNode):
            value = yaml.MappingNode(value.tag, earlier.value + value.value, value.start_mark, value.end_mark)
        elif earlier is not None and earlier.tag != _NULL and earlier.value != value.value:
            lines = f"lines {earlier.start_mark.line + 1} and {value.start_mark.line + 1}"
            raise ValueError(f"{name}, {lines}: {key.value} is set twice. Keep one")
        entries[key.value] = key, value
    section.value = list(entries.values())

    for key, value in section.value:
        names = [value] if is_path_option(key.value) else []
        if key.value == "class_names" and isinstance(value, yaml.SequenceNode):
            names = value.value
        if isinstance(value, yaml.MappingNode):
            _tidy(value, name)
            names = [class_name for class_name, _ in value.value] if key.value in _BY_CLASS else []
        for node in names:
            if isinstance(node, yaml.ScalarNode) and node.tag != _NULL:
                node.tag = _TEXT
