"""Whether one model's classes, random effects and process over time are a special case of another's."""

import numpy as np

from jwc._estimation.data.rows import Rows
from jwc._families.model import Model
from jwc._results.record import Record

from .partitions import same_partitions
from .spans import spans

NUMBER_OF_CLASSES = (
    "a likelihood-ratio test cannot choose the number of classes, since a class's parameters mean nothing where it is "
    "empty. Compare the fits by BIC, as jwc.compare does with classes=[1, 2, 3]"
)


class NotNested(ValueError):
    """Its message is the reason."""


def require_same_process(small: Model, large: Model) -> None:
    if small.classes != large.classes:
        raise NotNested(NUMBER_OF_CLASSES)
    if (small.events, small.dropout) != (large.events, large.dropout):
        raise NotNested("they differ in dropout=, whose parameters mean nothing where no unit leaves")
    if small.trend and not large.trend:
        raise NotNested("it has a trend")
    # Exponential gaps have no memory. Only a frailty learns from an age.
    if small.sequence != large.sequence and small.base.stationary is not None:
        raise NotNested("only one of them is a sequence")
    if small.aged != large.aged and small.base.parameters:
        raise NotNested("only one of them has age=")
    if own := {p.name for p in small.base.parameters} & set(large.shared) - set(small.shared):
        raise NotNested(f"its classes differ in {min(own)}, which this fit's share")


def missing_effects(small: Record, large: Record) -> dict[str, float]:
    """The larger fit's standard deviations that are 0 in the smaller."""
    mine, theirs = small.recipe.model.effects, large.recipe.model.effects
    for effect in mine:
        if not any(set(effect.factor) == set(own.factor) and set(effect.terms) <= set(own.terms) for own in theirs):
            raise NotNested(f"this fit lacks its random effects of {effect.label}, or their correlations")

    def varying(record: Record) -> dict[tuple, str]:
        found = {
            (frozenset(own.factor), own.terms[i]): own.names(i)[0] for own, i in record.recipe.model.loadings.values()
        }
        return {key: name for key, name in found.items() if name not in record.fixed or record.params[name] != 0}

    return {name: 0.0 for key, name in varying(large).items() if key not in varying(small)}


def require_same_holds(small: Record, large: Record) -> None:
    """Of the parameters of classes and of random effects."""
    for name in large.fixed:
        own = name.startswith(("sd:", "class", "share", "dropout:")) and ":" in name
        if (
            own
            and (small.params[name] if name in small.fixed else np.nan if name in small.index else 0)
            != large.params[name]
        ):
            raise NotNested(f"it does not hold {name} at {large.params[name]:g}")


def check_rows(small: Record, large: Record, rows: tuple[Rows, Rows]) -> None:
    models, (mine, theirs) = (small.recipe.model, large.recipe.model), (own.columns for own in rows)
    for name in sorted(mine.keys() & theirs.keys() & {"age", "hole"}):
        if models[0].base.parameters and not np.allclose(mine[name], theirs[name], rtol=1e-9, atol=0):
            raise NotNested("their ages or windows differ")
    factors = [set(factor) for factor in models[1].factors]
    for place, factor in enumerate(models[0].factors):
        if not same_partitions([mine[f"effect:{place}"]], [theirs[f"effect:{factors.index(set(factor))}"]]):
            raise NotNested(f"their levels of {':'.join(factor)} differ")
    designs = [
        dict(zip(record.recipe.sources, own.designs, strict=True))
        for record, own in zip((small, large), rows, strict=True)
    ]
    for name, words in (("class1", "that differ between classes"), ("share2", "for membership")):
        own, other = designs[0].get(name), designs[1].get(name)
        if own is not None and other is not None and not spans(list(other.T), [], list(own.T)):
            raise NotNested(f"this fit's terms {words} cannot make all of its columns")
