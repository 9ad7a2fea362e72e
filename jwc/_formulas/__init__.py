"""From formulas and frames to design matrices.

formulaic supplies the algebra of terms, the contrasts and the spline bases. It is imported only when a formula needs
one of them, because the import costs more than most fits.
"""

from .design import Design
from .formula import Formula
from .frames import as_frame, column_names
from .names import required_names

__all__ = ["Design", "Formula", "as_frame", "column_names", "required_names"]
