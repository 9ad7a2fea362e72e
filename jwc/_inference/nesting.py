"""Whether one fit's model is a special case of another's, and by how many degrees of freedom."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jwc._estimation.data.rows import Rows
from jwc._families import FAMILIES
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._results.record import Part, Record
from jwc._results.training import Fitted

from .alignment import side_by_side
from .partitions import lies_within, same_partitions
from .spans import column_rank, level_rank, spans
from .structure import NotNested, check_rows, missing_effects, require_same_holds, require_same_process

_ROUNDING = 1e-9  # of a linear predictor


class Predictor(NamedTuple):
    """The values that a linear predictor can take: `shift`, plus any combination of the columns and the effects."""

    shift: np.ndarray
    columns: list[np.ndarray]
    levels: list[np.ndarray]


def _path(name: str, nests: Mapping[str, Mapping[str, float]], target: str) -> dict[str, float] | None:
    if name == target:
        return {}
    for inner, values in nests.items():
        if (rest := _path(inner, FAMILIES[inner].nests, target)) is not None:
            return dict(values) | rest
    return None


def _family_values(small: Model, large: Model) -> dict[str, float] | None:
    """The values at which the larger family becomes the smaller."""
    if isinstance(small.family, GapLaw) or isinstance(large.family, GapLaw):
        functions = [getattr(model.family, "log_survival", None) for model in (small, large)]
        return {} if functions[0] == functions[1] else None
    if (small.base.name, large.base.name) == ("gamma", "gengamma"):
        return {"q": math.nan}  # it is tied to sigma, and has no one value
    return _path(large.base.name, large.base.nests, small.base.name)


def _model_values(small: Model, large: Model) -> dict[str, float]:
    """The values that the smaller model gives to the parameters that it lacks."""
    require_same_process(small, large)
    values = _family_values(small, large)
    if values is None:
        raise NotNested(f"its {small.base.name} family is no special case of this {large.base.name} family")
    if large.trend and not small.trend:
        values["trend"] = 1.0
    if (small.min_count, small.max_count) != (large.min_count, large.max_count):
        raise NotNested("their min_count or max_count differ")
    if small.stationary != large.stationary and small.base.ratio != "rate ratio":
        raise NotNested("only one of them is stationary")
    if small.zeros != large.zeros:
        if (small.zeros, large.zeros) != (None, "inflated"):
            raise NotNested("they account for zeros in different ways")
        values["zero"] = -math.inf
    if small.shares_frailty != large.shares_frailty and small.base.conditional is not None:
        raise NotNested("their rows depend on each other in different ways")
    if small.units != large.units and not (small.sequence and not small.base.parameters):
        if small.units is not None or small.classes > 1:
            raise NotNested("their rows depend on each other in different ways")
        values |= dict.fromkeys(large.kind.parameters, 0.0)
    return values


def _parts(record: Record) -> dict[str, Part]:
    return {part.name: part for part in record.recipe.parts()}


def _held(record: Record) -> dict[str, float]:
    """A number that stands for a limit is given as that limit."""
    links = {part.name: part.link for part in record.recipe.parts() if part.design is None}
    values = {name: float(record.values[record.recipe.names.index(name)]) for name in record.fixed}
    return {name: links[name].meant(value) if name in links else value for name, value in values.items()}


def _held_parameters(small: Record, large: Record) -> dict[str, float]:
    """Those of the larger model that have one known value in the smaller."""
    mine, theirs = _parts(small), _parts(large)
    values = _model_values(small.recipe.model, large.recipe.model)
    require_same_holds(small, large)
    values |= {name: value for name, value in _held(small).items() if name in mine and mine[name].design is None}
    if "shape" in values and "sigma" in theirs.keys() | {name.partition(":")[2] for name in theirs}:
        # The generalised gamma has the Weibull's shape as 1 / sigma, and the gamma's as 1 / sigma².
        if values["shape"] == 0:
            raise NotNested("a shape of 0 is beyond this family")
        shape = values.pop("shape")
        values |= {"sigma": shape**-0.5, "q": shape**-0.5} if math.isnan(values["q"]) else {"sigma": 1 / shape}
    for name, value in _held(large).items():
        if name in theirs and theirs[name].design is None and values.pop(name, None) != value:
            raise NotNested(f"it does not hold {name} at {value:g}")
    # Each class has a parameter of its own to hold.
    own = {
        name: values[name.partition(":")[2]]
        for name in theirs
        if name.startswith("class") and name.partition(":")[2] in values
    }
    values = {name: value for name, value in values.items() if f"class1:{name}" not in own} | own
    return values | missing_effects(small, large)


def _predictor(record: Record, rows: Rows, name: str, value: float | None = None) -> Predictor:
    """Of one parameter. `value` is where it is held, if it has no formula."""
    designs, ones = dict(zip(_parts(record), rows.designs, strict=True)), np.ones(len(rows))
    design = designs.get(name)
    if design is None:
        return Predictor(0 * ones, [ones], []) if value is None else Predictor(math.log(value) * ones, [], [])
    place = _parts(record)[name].place
    held = record.mask(record.fixed)[place]
    shift = design[:, held] @ record.values[place][held]
    columns = [design[:, j] for j in np.flatnonzero(~held)]
    if name == "rate":
        columns += [] if (own := designs.get("class1")) is None else list(own.T)
        return Predictor(shift + rows.columns["offset"], columns, rows.labels("level"))
    return Predictor(shift, columns, [])


def _rate_shifts(small: Record, large: Record, offsets: list[np.ndarray], log_time: np.ndarray) -> list[np.ndarray]:
    """What the larger fit's coefficients must make up for. `log_time` is the smaller fit's, less the larger's."""
    mine, theirs = offsets
    if (small.recipe.model.base.name, large.recipe.model.base.name) == ("gamma", "gengamma"):
        return [mine - theirs + log_time, np.ones(len(mine))]  # their gaps differ in scale, by the shape
    if small.recipe.model.base.ratio != "hazard ratio":
        return [mine - theirs + log_time]
    # A Weibull window enters the hazard as shape · log(time), and the hazard's offset enters a speed over the shape.
    shape = _held(small).get("shape")
    if large.recipe.model.base.ratio != "hazard ratio":
        return [log_time - theirs, mine] if not shape else [log_time - theirs + mine / shape]
    if "shape" in small.recipe.model.regressed and abs(log_time).max() > _ROUNDING:
        raise NotNested("their windows differ")
    return [mine - theirs, log_time] if shape is None else [mine - theirs + shape * log_time]


def _check_rows(small: Record, large: Record, rows: tuple[Rows, Rows], values: dict[str, float]) -> None:
    units = [[own.columns["unit"]] for own in rows if "unit" in own.columns]
    check_rows(small, large, rows)
    if len(units) == 2 and not small.recipe.model.effects and not same_partitions(*units):
        raise NotNested(f"their {small.recipe.model.units} differ")
    rng = np.random.default_rng(0)
    for name in dict.fromkeys([*small.recipe.designs, *large.recipe.designs]):
        if name.startswith(("effects", "share")):
            continue
        if name not in _parts(large):
            raise NotNested(f"it has a formula for {name}")
        limit = name in values and values[name] in (0, math.inf, -math.inf)
        mine = _predictor(small, rows[0], name, None if limit else values.get(name))
        theirs = _predictor(large, rows[1], name)
        if not spans(theirs.columns, theirs.levels, mine.columns):
            raise NotNested(f"this fit's terms for {name} cannot make all of its columns")
        # A design that can make a random effect for each level can make every effect.
        others = [own for own in mine.levels if not any(lies_within(fine, own) for fine in theirs.levels)]
        if not spans(theirs.columns, theirs.levels, [rng.normal(size=own.max() + 1)[own] for own in others]):
            raise NotNested("it absorbs a factor that this fit lacks")
        shifts = [] if limit else [mine.shift - theirs.shift]
        if name == "rate":
            log_time = rows[0].columns["log_time"] - rows[1].columns["log_time"]
            shifts = _rate_shifts(small, large, [mine.shift, theirs.shift], log_time)
        if not spans(theirs.columns, theirs.levels, [x for x in shifts if abs(x).max() > _ROUNDING]):
            raise NotNested("their windows, offsets or fixed coefficients differ by more than this fit's terms")


def _check_names(small: Record, large: Record, values: dict[str, float]) -> None:
    """Without the rows, columns are taken to be the same if their names are."""
    mine, theirs, unseen = small.recipe, large.recipe, "as far as names can tell without the rows"
    for role in (
        "time",
        "offset",
        *(role for role in ("unit", "age", "window_start", "until", "start") if mine.roles.get(role)),
    ):
        if repr(mine.roles[role]) != repr(theirs.roles.get(role)) or (
            role == "unit" and small.n_units != large.n_units
        ):
            raise NotNested(f"their {mine.model.units if role == 'unit' else role} columns differ, {unseen}")
    held = {name: x for name, x in _held(small).items() if name not in _parts(small)}
    shifted = mine.roles["offset"] is not None or any(held.values())
    if shifted and mine.model.base.ratio == "hazard ratio" != theirs.model.base.ratio:
        raise NotNested("an offset to the hazard is not one to the speed")
    for name, value in _held(large).items():
        if name not in _parts(large) and value != held.get(name, None if name in mine.names else 0):
            raise NotNested(f"it does not hold {name} at {value:g}")
    known = {*theirs.names, *(["Intercept", "const"] if theirs.absorb else [])}
    known |= {
        f"{name}:Intercept" for name, part in _parts(large).items() if part.design is None and name not in large.fixed
    }
    for part in mine.parts():
        if part.design is not None:
            wanted = {name for name in mine.names[part.place] if held.get(name) != 0 and name not in small.aliases}
            if missing := wanted - known:
                raise NotNested(f"this fit lacks {min(missing)}, {unseen}")
    for name in set(theirs.model.regressed) - set(mine.model.regressed):
        if values.get(name) != 1 and not {f"{name}:Intercept", f"{name}:const"} & (known - set(large.fixed)):
            raise NotNested(f"this fit's formula for {name} has no constant, {unseen}")
    rate = theirs.designs["rate"]
    factors = {name for name in rate.levels if {name, f"C({name})"} & set(rate.terms)}
    if missing := set(mine.absorb) - {*theirs.absorb, *factors}:
        raise NotNested(f"this fit lacks the factor {min(missing)}, {unseen}")


def _sets_aside(record: Record) -> bool:
    tables = record.absorbed.levels.values() if record.absorbed else ()
    return any(np.isinf(table["effect"]).any() for table in tables)


def _coefficients(record: Record, rows: Rows | None) -> int:
    """How many parameters are free besides the absorbed effects, counting those that only levels set aside inform."""
    free = record.shown & ~record.mask(record.aliases, record.fixed)
    if not (_sets_aside(record) and record.aliases):
        return int(free.sum())
    if rows is None:
        raise ValueError("with aliased columns and levels set aside, the degrees of freedom need both fits' rows")
    rate = _predictor(record, rows, "rate")
    return column_rank(rate.columns, rate.levels) + int(free[_parts(record)["rate"].place.stop :].sum())


def _effects(record: Record) -> int:
    """How many absorbed effects are free, counting the infinite ones, where the rows are not at hand."""
    if record.absorbed is None:
        return 0
    first, *others = record.absorbed.levels.values()
    if others and _sets_aside(record):
        raise ValueError("with several factors and levels set aside, the degrees of freedom need both fits' rows")
    return record.absorbed.rank if others else len(first)


def restrictions(small: Fitted, large: Fitted) -> tuple[dict[str, float], int]:
    """The values at which the smaller model holds the larger's parameters, and the number of all its restrictions.

    That number is the one that fits with dummies in place of absorbed factors would give. Raises `NotNested`.
    """
    little, big = small.record, large.record
    values = _held_parameters(little, big)
    if small.training is None or large.training is None:
        _check_names(little, big, values)
        same_factors = set(little.recipe.absorb) == set(big.recipe.absorb)
        if same_factors and little.aliases.keys() == big.aliases.keys():
            df = big.n_params - little.n_params
        else:
            df = _coefficients(big, None) - _coefficients(little, None)
            df += 0 if same_factors else _effects(big) - _effects(little)
    else:
        mine, theirs = side_by_side(small.training, large.training)
        _check_rows(little, big, (mine, theirs), values)
        df = _coefficients(big, theirs) - _coefficients(little, mine)
        if not same_partitions(mine.labels("level"), theirs.labels("level")):
            df += level_rank(theirs.labels("level")) - level_rank(mine.labels("level"))
    if df <= 0:
        raise NotNested("it has as many free parameters as this fit")
    return values, df


def _is_nested_by_names(small: Record, large: Record) -> bool:
    try:
        _check_names(small, large, _held_parameters(small, large))
    except NotNested:
        return False
    return small.n_params < large.n_params


def is_nested(small: Fitted, large: Fitted) -> bool:
    try:
        restrictions(small, large)
    except NotNested:
        return False
    except ValueError:  # the rows cannot be matched, or the degrees of freedom are not known
        return _is_nested_by_names(small.record, large.record)
    return True
