"""Let objects that an earlier release pickled whole find their classes.

A pickle names the module that defined each class, private or not. This finder answers for those that moved.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, and the one that has its classes now. None is a package that only held such modules.
_MOVED = {
    "_base": "_core.base",
    "_decisions": None,
    "_decisions.prevalence": "_core.decisions.prevalence",
}


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, released = name.partition(".")
        if package != "rqda_torch" or released not in _MOVED:
            return None
        return ModuleSpec(name, self, loader_state=_MOVED[released], is_package=_MOVED[released] is None)

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ is not None and (home := module.__spec__.loader_state):
            names = vars(import_module(f"rqda_torch.{home}"))
            vars(module).update({name: value for name, value in names.items() if isinstance(value, type)})


def install_finder() -> None:
    """It goes first, since an old checkout can leave an empty folder under a moved package's name."""
    sys.meta_path.insert(0, _MovedModules())
