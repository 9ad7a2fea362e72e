"""Draw docs/series.png, which shows where the α series can be trusted: python -m tools.series_picture"""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jwc._laws.series import SeriesLaw
from jwc._programs.host import on_the_host, refined

RATES, SHAPES = np.geomspace(0.03, 30, 120), np.geomspace(0.2, 5, 60)
LARGEST = 10
FRAILTIES = {"No frailty": np.inf, "Frailty with r = 4": 4.0}
COLOURS = {"all refused": "#ffffff", "some refused": "#c9d6e4", "all right to 1e-8": "#6d8fb3"}


def answered(shape: float, r: float) -> np.ndarray:
    """[count, rate]. A concrete call of a distribution raises if any value is refused, so this asks its law."""
    count, log_z = np.broadcast_arrays(np.arange(LARGEST + 1.0)[:, None], np.log(RATES))
    with on_the_host(quick=False):
        values = refined(
            SeriesLaw(),
            lambda law: law.log_mass(count, log_z, np.asarray(shape), np.asarray(r**-0.5)),
            lambda values: np.isnan(values).any(),
        )
    return ~np.isnan(values)


def main() -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for ax, (title, r) in zip(figure.subplots(1, 2, sharey=True), FRAILTIES.items(), strict=True):
        found = np.array([answered(shape, r) for shape in SHAPES])
        level = found.any(axis=1).astype(int) + found.all(axis=1)
        ax.pcolormesh(RATES, SHAPES, level, cmap=ListedColormap(list(COLOURS.values())), vmin=0, vmax=2)
        ax.set(title=title, xscale="log", yscale="log", xlabel="rate, in a window of length 1")
        ax.set(xlim=RATES[[0, -1]], ylim=SHAPES[[0, -1]])
        for axis, ticks in ((ax.xaxis, [0.1, 0.3, 1, 3, 10, 30]), (ax.yaxis, [0.2, 0.5, 1, 2, 5])):
            axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.minorticks_off()
    figure.axes[0].set_ylabel("shape")
    keys = [Patch(facecolor=colour, edgecolor="grey", label=label) for label, colour in reversed(COLOURS.items())]
    title = f"The probabilities of counts 0 to {LARGEST}, in float64"
    figure.legend(handles=keys, title=title, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "series.png", dpi=110)


if __name__ == "__main__":
    main()
