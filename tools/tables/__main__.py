"""Make the tables in `jwc/_kernels/data`: `python -m tools.tables [--cache FOLDER] [TABLE ...]`."""

import argparse
import pickle
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from jwc._kernels.table_layout import LARGE, MIN_STATIONARY_SHAPE, MOMENTS, NO_EVENT, SHAPES, SMALL, pack

from .compress import LARGE_CELLS, SMALL_CELLS, compress, shapes_of
from .convolve import solve
from .moments import moment_panel
from .no_event import no_event_panel

DATA = Path(__file__).parents[2] / "jwc" / "_kernels" / "data"
SIZES = {"small": (SMALL, SMALL_CELLS), "large": (LARGE, LARGE_CELLS)}
LOOKUPS = {"weibull": ("mass", "arrival"), "stationary": ("stationary",)}
SURFACES = {"moments": (MOMENTS, moment_panel), "no_event": (NO_EVENT, no_event_panel)}


def curves_at(name: str, shape: float, cache: Path | None) -> dict:
    file = cache / f"{name}-{shape:.12g}.pkl" if cache else None
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    curves = solve(float(shape), [count for cell in SMALL_CELLS + LARGE_CELLS for count in cell], LOOKUPS[name])
    if file:
        file.write_bytes(pickle.dumps(curves))
    return curves


def shape_panel(name: str, cache: Path | None, panel: int) -> dict:
    shapes = shapes_of(LOOKUPS[name][0], panel)
    solved = [curves_at(name, shape, cache) for shape in shapes]
    return {
        (kind, size): [
            compress(kind, layout, cell, shapes, [[at[kind, n] for at in solved] for n in cell]) for cell in cells
        ]
        for kind in LOOKUPS[name]
        for size, (layout, cells) in SIZES.items()
    }


def make_lookups(name: str, cache: Path | None) -> None:
    empty = int(np.searchsorted(SHAPES, MIN_STATIONARY_SHAPE)) if name == "stationary" else 0
    with Pool() as pool:
        panels = pool.map(partial(shape_panel, name, cache), range(empty, len(SHAPES) - 1), chunksize=1)
    for kind, size in panels[0]:
        parts = (np.array([[cell[i] for cell in p[kind, size]] for p in panels]) for i in range(3))
        guide, integers, exponents = (np.concatenate([0 * part[:empty], part]) for part in parts)
        planes = pack(np.moveaxis(integers, -1, 0))
        np.savez_compressed(DATA / f"{kind}_{size}.npz", guide=guide, planes=planes, exponents=exponents)


def make_surface(name: str) -> None:
    surface, one_panel = SURFACES[name]
    panels = [one_panel(panel) for panel in range(len(surface.shapes) - 1)]
    np.savez_compressed(DATA / f"{name}.npz", planes=pack(np.array(panels)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the exact curves between runs")
    parser.add_argument("tables", nargs="*", default=[*LOOKUPS, *SURFACES], help=", ".join([*LOOKUPS, *SURFACES]))
    arguments = parser.parse_args()
    for table in arguments.tables:
        make_lookups(table, arguments.cache) if table in LOOKUPS else make_surface(table)
