"""Run every benchmark, or those named, each in its own process, and list the targets missed."""

import subprocess
import sys

ALL = [
    "factor",
    "fit_time",
    "efficiency",
    "sgs_scaling",
    "model_block",
    "selection",
    "car",
    "disease_mapping",
    "space_time",
    "ep_block",
    "counts",
    "moran",
    "autologistic",
    "large_model",
    "wide_posteriors",
    "scale",
    "saving",
    "cold_start",
]


def run(name: str) -> list[str]:
    """Echo a benchmark's output, and return what went wrong."""
    print(f"\n== {name}", flush=True)
    command, trouble = [sys.executable, "-u", "-m", f"benchmarks.{name}"], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            if "MISSED" in line:
                trouble.append(f"{name}: {line.strip()}")
    return [*trouble, f"{name}: failed"] if process.returncode else trouble


if __name__ == "__main__":
    trouble = [line for name in sys.argv[1:] or ALL for line in run(name)]
    print("", *trouble or ["Every target was met."], sep="\n")
    sys.exit(bool(trouble))
