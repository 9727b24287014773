"""Where the private names that old pickles hold are today."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "pymc_icar."

MOVED = {
    "inference._autologistic": "autologistic._model",
    "inference._averaging": "selection._averaging",
    "inference._car_priors": "gaussian._car_priors",
    "inference._coupling": "autologistic._coupling",
    "inference._draws": "gaussian._draws",
    "inference._effects": "gaussian._effects",
    "inference._exact": "gaussian._exact",
    "inference._gamma": "gaussian._gamma",
    "inference._grid": "gaussian._grid",
    "inference._marginals": "gaussian._marginals",
    "inference._mixing": "latent._mixing",
    "inference._ml": "gaussian._ml",
    "inference._pc": "latent._pc",
    "inference._posterior": "gaussian._posterior",
    "inference._priors": "gaussian._priors",
    "inference._search": "selection._search",
    "inference._sgs": "gaussian._sgs",
    "inference._spm": "gaussian._spm",
    "inference._subsets": "selection._subsets",
    "regression._autologistic_result": "models._autologistic_result",
    "regression._count_models": "models._count_models",
    "regression._cross_validation": "results._cross_validation",
    "regression._data": "data._data",
    "regression._expression": "data._expression",
    "regression._formula": "data._formula",
    "regression._fractional": "models._fractional",
    "regression._functions": "data._functions",
    "regression._gaussian": "models._gaussian",
    "regression._result": "results._fit",
    "regression._sampled": "models._sampled",
    "regression._solved": "results._solved",
    "regression._syntax": "data._syntax",
    "regression._terms": "selection._candidates",
}
"""From each module that is gone to the one that has its classes."""


def moved(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(_PREFIX + MOVED[module]), name)


class _Importer:
    """Python asks it last, so it sees only the modules that have no file."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        is_folder = any(f"{_PREFIX}{old}".startswith(f"{name}.") for old in MOVED)
        if is_folder or name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self, is_package=is_folder)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if (old := module.__name__.removeprefix(_PREFIX)) in MOVED:
            vars(module)["__getattr__"] = partial(moved, old)


sys.meta_path.append(_Importer())
