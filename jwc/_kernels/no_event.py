"""The chance of no event in a stationary window, with Weibull gaps: Q(1/c, z), the upper incomplete gamma function.

log(−log Q) tends to log m in a short window and to log z in a long one. The table holds what is left of it after a
smooth bend between those two lines, which is constant far to either side.
"""

from jax import Array

from jwc._programs.arrays import Values, namespace

from .surfaces import read_surface
from .table_layout import NO_EVENT

_REACH = 36.0  # the remainder is constant beyond this many units of both log z and log m


def bend(log_z: Values, shape: Values) -> tuple[Values, Values]:
    """The place in the table, from −1 to 1, and the part that the table leaves out."""
    xp = namespace(log_z, shape)
    # Q turns at z = 1/c, within √c of it in log z if the shape is small.
    distance, steepness = log_z + xp.log(shape), xp.sqrt(1 + 1 / shape)
    place = xp.arcsinh(distance * steepness) / xp.arcsinh(_REACH * (1 + shape) * steepness)
    return place, log_z + (1 - 1 / shape) * xp.logaddexp(0.0, -distance)


def log_no_event(table: Array | None, log_z: Values, shape: Values) -> Values:
    xp = namespace(log_z, shape)
    place, known = bend(log_z, shape)
    place = xp.where(place > 1, 1.0, xp.where(place < -1, -1.0, place))
    return -xp.exp(known + read_surface(NO_EVENT, table, (place + 1) * (NO_EVENT.panels / 2), shape)[0])
