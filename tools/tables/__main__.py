"""Make the tables in `jwc/_kernels/data`: `python -m tools.tables [--cache FOLDER] [weibull] [moments]`."""

import argparse
import pickle
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from jwc._kernels.layout import LARGE, MOMENT_SHAPES, SHAPES, SMALL, pack

from .compress import LARGE_CELLS, SMALL_CELLS, compress, shapes_of
from .convolve import solve
from .moments import moment_panel

DATA = Path(__file__).parents[2] / "jwc" / "_kernels" / "data"
TABLES = {"small": (SMALL, SMALL_CELLS), "large": (LARGE, LARGE_CELLS)}
KINDS = ("mass", "arrival")
PANELS = range(len(SHAPES) - 1)


def curves_at(shape: float, cache: Path | None) -> dict:
    file = cache / f"{shape:.12g}.pkl" if cache else None
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    curves = solve(float(shape), [count for cell in SMALL_CELLS + LARGE_CELLS for count in cell])
    if file:
        file.write_bytes(pickle.dumps(curves))
    return curves


def weibull_panel(panel: int, cache: Path | None) -> dict:
    shapes = shapes_of(panel)
    solved = [curves_at(shape, cache) for shape in shapes]
    return {
        (kind, size): [compress(layout, cell, shapes, [[at[kind, n] for at in solved] for n in cell]) for cell in cells]
        for kind in KINDS
        for size, (layout, cells) in TABLES.items()
    }


def make_weibull(cache: Path | None) -> None:
    with Pool() as pool:
        panels = pool.map(partial(weibull_panel, cache=cache), PANELS, chunksize=1)
    for kind, size in panels[0]:
        guide, integers, exponents = (np.array([[cell[i] for cell in p[kind, size]] for p in panels]) for i in range(3))
        planes = pack(np.moveaxis(integers, -1, 0))
        np.savez_compressed(DATA / f"{kind}_{size}.npz", guide=guide, planes=planes, exponents=exponents)


def make_moments() -> None:
    panels = [moment_panel(panel) for panel in range(len(MOMENT_SHAPES) - 1)]
    np.savez_compressed(DATA / "moments.npz", planes=pack(np.array(panels)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the exact curves between runs")
    parser.add_argument("tables", nargs="*", default=["weibull", "moments"])
    arguments = parser.parse_args()
    if "weibull" in arguments.tables:
        make_weibull(arguments.cache)
    if "moments" in arguments.tables:
        make_moments()
