"""The README's first command, in a copy of the project and with no download cache."""

import os
import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import print_machine, timed

if __name__ == "__main__":
    print_machine()
    root = Path(__file__).parents[1]
    command = re.findall(r"```sh\n(.*)\n", (root / "README.md").read_text())[0]
    environment = os.environ | {"PIP_NO_CACHE_DIR": "1"}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(root, folder, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
        run = partial(
            subprocess.run, shell=True, cwd=folder, env=environment, check=True, capture_output=True
        )
        parts = command.split(" && ")
        for part in [*parts, parts[-1]]:
            print(f"{timed(partial(run, part))[0]:6.1f} s  {part}")
