"""Where the private names that old pickles hold are today."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "pymc_icar."

MOVED: dict[str, str] = {}
"""From each module that is gone to the one that has its classes."""


def moved(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(_PREFIX + MOVED[module]), name)


class _Importer:
    """Python asks it last, so it sees only the modules that have no file."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_folder = any(f"{_PREFIX}{old}".startswith(f"{name}.") for old in MOVED)
        if name.startswith(_PREFIX) and (is_folder or name.removeprefix(_PREFIX) in MOVED):
            return ModuleSpec(name, self, is_package=is_folder)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if (old := module.__name__.removeprefix(_PREFIX)) in MOVED:
            vars(module)["__getattr__"] = partial(moved, old)


sys.meta_path.append(_Importer())
