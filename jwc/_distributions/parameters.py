"""What all distributions are: immutable pytrees of checked parameters."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jwc._laws.base import Law
from jwc._pickles import pickled
from jwc._programs.arrays import Values, broadcast, namespace

from .checks import Range
from .methods import raised


def broadcast_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        named = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the parameters' shapes do not broadcast: {named}") from None


class Parameters:
    _of_counts: ClassVar[bool] = True  # or else of whole units
    _law: Law  # of the counts or the gaps, before anything wraps it
    _rules: tuple[tuple[str, Any], ...]  # each parameter's name and `Range`, which is None for a distribution
    _settings: tuple[tuple[str, Any], ...]  # the constructor's arguments that are not numbers

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _hold(self, law: Law, settings: dict[str, Any], /, **given: tuple[Range | None, Any]) -> None:
        arrays = {name: value if rule is None else rule.checked(name, value) for name, (rule, value) in given.items()}
        rules = tuple((name, rule) for name, (rule, _) in given.items())
        self.__dict__.update(arrays, _law=law, _rules=rules, _settings=tuple(settings.items()))
        _ = self._shape

    @property
    def _shape(self) -> tuple[int, ...]:
        """To which the parameters broadcast."""
        shapes = {name: getattr(self, name).shape if rule else getattr(self, name)._shape for name, rule in self._rules}
        return broadcast_shape(**shapes)

    def _harmless(self) -> tuple[Values, list[Values]]:
        """Where all its own parameters are valid; and those, with one rank. Bad values are replaced before any
        arithmetic, so that they put no NaN into the gradients of other rows."""
        pairs = [(rule, getattr(self, name)) for name, rule in self._rules if rule]
        xp, rank = namespace(pairs[0][1]), max(value.ndim for _, value in pairs)
        good = [rule.holds(value) for rule, value in pairs]
        values = [raised(xp.where(ok, value, 1), rank) for ok, (_, value) in zip(good, pairs, strict=True)]
        return reduce(xp.logical_and, broadcast(*good)), values

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name, _ in self._rules]
        return children, (self._law, self._rules, self._settings)

    @classmethod
    def _unflatten(cls, fixed: tuple, values: Iterable[Any]) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip(dict(fixed[1]), values, strict=True))
        self.__dict__.update(_law=fixed[0], _rules=fixed[1], _settings=fixed[2])
        return self

    def __getattr__(self, name: str) -> Any:
        settings = dict(vars(self).get("_settings", ()))
        if name not in settings:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return settings[name]

    def __reduce__(self) -> tuple:
        arguments = {
            name: np.asarray(getattr(self, name)) if rule else getattr(self, name) for name, rule in self._rules
        }
        # A plain number stays one, so that it does not widen float32 parameters.
        weak = [
            name for name, rule in self._rules if rule and getattr(self, name).weak_type and not arguments[name].ndim
        ]
        if type(self).__module__.startswith("jwc."):
            return pickled(
                type(self).__name__, arguments | {x: arguments[x].item() for x in weak} | dict(self._settings)
            )
        return object.__new__, (type(self),), vars(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key.name}={value}' for key, value in self._flatten()[0])})"
