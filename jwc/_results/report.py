"""Reports that read well in a terminal and in a notebook. Users' text stays text in both."""

import html
import io
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jwc._pickles import pickled
from jwc._text import printable

_WIDTH = 100


def number(value: float, digits: int = 4) -> str:
    """With fixed decimals where they show enough, and with an exponent elsewhere."""
    if np.isnan(value):
        return "-"
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.{max(digits - 2, 1)}e}"


def p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_equals(value: float) -> str:
    return f"p {'' if value < 0.001 else '= '}{p_value(value)}"


def _text_table(table: pd.DataFrame) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # Rules of plain hyphens survive any encoding.
    rules = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    grid = Table(box=rules, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    grid.add_column(Text(printable(str(table.index.name or ""))), no_wrap=True)
    for name in table.columns:
        grid.add_column(Text(printable(str(name))), justify="right", no_wrap=True)
    for cells in table.itertuples():
        grid.add_row(*(Text(printable(str(cell))) for cell in cells))
    stream = io.StringIO()
    Console(file=stream, width=10_000, color_system=None, force_jupyter=False, legacy_windows=False).print(grid)
    return "\n".join(line.rstrip() for line in stream.getvalue().splitlines())


@dataclass(frozen=True, repr=False)
class Report:
    """A title, then paragraphs and tables of text."""

    title: str
    sections: tuple[str | pd.DataFrame, ...]

    def as_text(self) -> str:
        blocks = [
            textwrap.fill(printable(part), _WIDTH, break_on_hyphens=False)
            if isinstance(part, str)
            else _text_table(part)
            for part in (self.title, *self.sections)
        ]
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        def escaped(value: object) -> str:
            return html.escape(printable(str(value)))

        blocks = [f"<p><strong>{escaped(self.title)}</strong></p>"]
        for part in self.sections:
            if isinstance(part, str):
                blocks.append(f"<p>{escaped(part)}</p>")
                continue
            head = "".join(f"<th>{escaped(name)}</th>" for name in (part.index.name or "", *part.columns))
            body = ""
            for name, *cells in part.itertuples():
                numbers = "".join(f"<td>{escaped(cell)}</td>" for cell in cells)
                body += f'<tr><th style="text-align:left">{escaped(name)}</th>{numbers}</tr>'
            blocks.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'

    def __reduce__(self) -> tuple:
        return pickled("Report", vars(self))

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
