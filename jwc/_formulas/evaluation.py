"""The value of an expression on some rows."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import language, transforms
from .columns import column, kind_of, numbers
from .expression import Expression
from .messages import require_finite, row, shown


class Evaluator:
    """Evaluates one expression on rows without missing values. `kinds` says what each column held in the fit."""

    def __init__(self, expression: Expression, frame: pd.DataFrame, kinds: Mapping[str, str]) -> None:
        self.expression, self.frame, self.kinds = expression, frame, kinds

    def result(self) -> pd.Series | pd.DataFrame:
        """One value a row, or a table of several."""
        if self.expression.column is not None:
            return column(self.frame, self.expression.column)
        label, index = self.expression.label, self.frame.index
        value = self._evaluate(self.expression.tree())
        if isinstance(value, dict):
            value = pd.DataFrame({key: np.asarray(item) for key, item in value.items()})
        if np.ndim(value) not in (1, 2) or len(value) != len(index):
            raise ValueError(f"The term {label} must give one value a row, but has shape {np.shape(value)}.")
        if isinstance(value, pd.DataFrame):
            return value.set_axis(index)
        if np.ndim(value) == 2:
            return pd.DataFrame(np.asarray(value), index=index, copy=False)
        series = value.set_axis(index) if isinstance(value, pd.Series) else pd.Series(value, index=index, copy=False)
        return column(series.to_frame(label), label)

    def argument(self, call: ast.Call) -> np.ndarray:
        """The numbers that go into a transform, checked against its range."""
        label, index = self.expression.label, self.frame.index
        node = call.args[0]
        value = self._number(node) if self.expression.objects is None else self._as_float(self._evaluate(node))
        x = np.broadcast_to(value, len(index))
        require_finite(x, f"The argument of the transform in {label}", index)
        name, options = transforms.read(call)
        if (bad := transforms.outside(name, options, x)).size:
            source = ", ".join(map(repr, language.columns_in(node)))
            raise ValueError(
                f"The value {shown(x[bad[0]])} from column {source} at {row(index, bad[0])} is outside the range of "
                f"{label}, {options['lower_bound']} to {options['upper_bound']}. Fit with a wider lower_bound and "
                "upper_bound, or with extrapolation='extend' or 'clip'."
            )
        return x

    def _evaluate(self, node: ast.expr) -> Any:
        # A branch that np.where discards may be NaN, so only results are checked.
        with np.errstate(all="ignore"):
            return self._value(node) if self.expression.objects is None else self._run_python(node)

    def _value(self, node: ast.expr) -> Any:
        """Interpret an expression that passed `language.check`. Nothing here hands code to Python."""
        name = language.callee(node)
        if (variable := language.column_of(node)) is not None:
            series = column(self.frame, variable)
            return series.to_numpy(object) if self.kinds[variable] == "label" else self._number(node)
        match node:
            case ast.Constant(value=value):
                return np.array(value, object if isinstance(value, str) else float)
            case ast.BinOp() | ast.UnaryOp():
                values = [self._number(operand) for operand in language.operands(node)]
                if type(node.op) in language.OPERATORS:
                    return language.OPERATORS[type(node.op)](*values)
                if any(((value != 0) & (value != 1)).any() for value in values):
                    raise self._error("&, |, ^ and ~ need true or false values. A power is written **")
                return language.LOGIC[type(node.op)](*values)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return language.COMPARISONS[type(op)](*self._comparable(left, self._value(left), right))
            case ast.Call() if name in transforms.DEFAULTS:
                return self._transform(node)
            case ast.Call(args=[left, ast.List(elts=items) | ast.Tuple(elts=items)]):
                found, sought = np.zeros(len(self.frame), bool), self._value(left)
                for item in items:
                    found |= np.equal(*self._comparable(left, sought, item))
                return found
            case ast.Call(args=[test, yes, no]) if name == "np.where":
                return np.where(self._number(test), self._vector(self._value(yes)), self._vector(self._value(no)))
            case ast.Call(args=[values_node, digits]) if name == "np.round":
                places = self._number(digits)
                if places.ndim or not abs(places) < 300:
                    raise self._error("np.round needs a constant number of digits")
                return np.round(self._number(values_node), int(places))
            case ast.Call(args=args):
                return getattr(np, name[3:])(*map(self._number, args))

    def _number(self, node: ast.expr) -> np.ndarray:
        if (name := language.column_of(node)) is None:
            return self._as_float(self._evaluate(node))
        values = numbers(column(self.frame, name), self.kinds[name]).astype(float, copy=False)
        require_finite(values, f"Column {name!r}, in {self.expression.label},", self.frame.index)
        return values

    def _as_float(self, value: Any) -> np.ndarray:
        array = self._vector(value)
        if array.dtype.kind in "biuf":
            return array.astype(float, copy=False)
        series = pd.Series(array, index=self.frame.index, name=self.expression.label)
        return numbers(series, kind_of(series))

    def _vector(self, value: Any) -> np.ndarray:
        # A matrix would broadcast against a vector to rows × rows.
        if np.ndim(value) > 1:
            raise self._error("a basis of several columns cannot go into another operation")
        return np.asarray(value)

    def _comparable(self, left: ast.expr, left_value: Any, right: ast.expr) -> list[np.ndarray]:
        """Both sides as text or both as numbers, since NumPy would silently find text and numbers unequal."""
        nodes, values = (left, right), [self._vector(left_value), self._vector(self._value(right))]
        is_text = [pd.api.types.infer_dtype(value.ravel(), skipna=False) in ("string", "empty") for value in values]
        if all(is_text):
            return values
        has_date = any(self.kinds[name] == "date" for node in nodes for name in language.columns_in(node))
        for i, node in enumerate(nodes):
            if isinstance(node, ast.Constant) and is_text[i]:
                if not has_date:
                    raise self._error(f"the text {node.value!r} is compared with values that are not all text")
                values[i] = numbers(pd.Series([node.value], name=self.expression.label), "date")[0]
            elif values[i].dtype == object:
                values[i] = self._as_float(values[i]) if language.column_of(node) is None else self._number(node)
        return values

    def _transform(self, call: ast.Call) -> np.ndarray:
        x = self.argument(call)
        try:
            return transforms.apply(*transforms.read(call), x)
        except (ValueError, TypeError, IndexError) as error:
            raise self._error(str(error)) from error

    def _run_python(self, node: ast.expr) -> Any:
        """Run the user's own code, on Series, with the columns and the transforms worked out beforehand."""
        names = self.expression.namespace() | {"np": np}
        evaluator, index = self, self.frame.index

        class Substitute(ast.NodeTransformer):
            def visit_Call(self, call: ast.Call) -> ast.AST:
                if (name := language.column_of(call)) is not None:
                    value = column(evaluator.frame, name)
                    if evaluator.kinds[name] == "number":
                        value = pd.Series(numbers(value, "number"), index=index, name=name)
                elif language.callee(call) in transforms.DEFAULTS:
                    value = evaluator._transform(call)
                else:
                    return self.generic_visit(call)
                key = f"_jwc{len(names)}_"
                names[key] = value.copy()
                return ast.Name(key, ast.Load())

        # The round trip through text leaves the caller's tree as it was.
        source = ast.unparse(Substitute().visit(ast.parse(ast.unparse(node), mode="eval")))
        try:
            return eval(source, names)
        except Exception as error:
            raise self._error(f"{type(error).__name__}: {error}") from error

    def _error(self, reason: str) -> ValueError:
        return ValueError(f"Cannot evaluate {self.expression.label}: {reason.rstrip('.')}.")
