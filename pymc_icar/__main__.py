"""The command line: fit a map file, print the summary and draw the spatial effect."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import pymc_icar as pmi

_EXAMPLE_FORMULA = "CRIME ~ INC + HOVAL"


def _example_map() -> Path:
    """Columbus, found without importing libpysal, which would double the run time."""
    spec = find_spec("libpysal")
    if spec is None or spec.origin is None:
        raise ValueError("The example map comes with libpysal. Install it: pip install libpysal")
    return Path(spec.origin).parent / "examples" / "columbus" / "columbus.shp"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pymc_icar",
        description="Fit a Gaussian ICAR regression to a map of polygons, print the summary and "
        "draw the spatial effect. Without arguments, fit crime in Columbus, Ohio.",
    )
    parser.add_argument("map", nargs="?", type=Path, help="a file that GeoPandas reads")
    parser.add_argument("formula", nargs="?", help=f'such as "{_EXAMPLE_FORMULA}"')
    parser.add_argument("--method", default="auto", choices=["auto", "exact", "sgs", "spm", "nuts"])
    parser.add_argument("--seed", type=int, help="for the methods that sample")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("pymc_icar_map.png"),
        help="the picture to write (default: %(default)s)",
    )
    return parser


def _run(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from pymc_icar.graph._files import read_map

    figure = Figure(figsize=(8, 5), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if options.output.suffix[1:].lower() not in formats or not options.output.parent.is_dir():
        raise ValueError(
            f"Cannot write {options.output}: give a .png, .pdf or .svg file in an existing folder."
        )
    result = pmi.fit(
        options.formula or _EXAMPLE_FORMULA,
        read_map(options.map or _example_map()),
        method=options.method,
        random_seed=options.seed,
    )
    print(result)
    result.plot_map(ax=figure.subplots())
    figure.savefig(options.output, dpi=150)
    print(f"\nWrote the map of the spatial effect to {options.output}")


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.map is not None and options.formula is None:
        parser.error(f'give a formula after the map file, such as "{_EXAMPLE_FORMULA}"')
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print("warning:", message, file=sys.stderr)
        try:
            _run(options)
        except (ValueError, MemoryError, OSError) as error:
            print("error:", error, file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0


if __name__ == "__main__":
    sys.exit(_main())
