"""Print every dependency in pyproject.toml, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for dependency in project["dependencies"]:
    if not (bound := re.fullmatch(r"([\w.-]+)>=([\w.]+)(,<[\w.]+)?(;.+)?", dependency)):
        raise SystemExit(f"Write the dependency {dependency!r} as name>=version.")
    print(f"{bound[1]}=={bound[2]}{bound[4] or ''}")
