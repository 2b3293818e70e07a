"""A built-in curve, the user's function or a model of lmfit's, all in the one form that is fitted."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import lmfit
import numpy as np

from mikado.analysis.scans.curves import CURVES, Curve, Values
from mikado.analysis.scans.starts import grid_starts
from mikado.arrays import Array
from mikado.errors import MikadoError

ModelLike: TypeAlias = str | Callable[..., Any] | lmfit.Model


@dataclass(frozen=True)
class Problem:
    """A model on the points of one scan. Its functions take the values of the free parameters."""

    free: list[str]
    curve: Callable[[Array, Array], Array]  # of x and those values
    reported: Callable[[Array], Values]  # every parameter, also those that are held or derived
    limits: Array  # (2, free)
    plausible: Array  # (2, free) the limits within which solutions are sought
    guided_start: Array | None  # the user's, whose minimum is the answer
    surveyed_starts: Sequence[Array] = ()  # the best of a grid
    survey_is_complete: bool = False  # whether those lead to every minimum that could compete
    tidied: Callable[[Array], Array] = np.asarray  # of the values that give one curve, the usual ones
    scale: str | None = None  # the parameter that is meaningless unless the points determine it
    angle: str | None = None  # the parameter that is reported within ±π


class Model(Protocol):
    name: str
    names: list[str]
    free: list[str]

    def on(self, x: Array, y: Array, errors: Array) -> Problem: ...


def model_of(model: ModelLike, start: Mapping[str, float], fixed: Mapping[str, float]) -> Model:
    for name, value in {**start, **fixed}.items():
        if not math.isfinite(value):
            raise MikadoError(f"a fit cannot have {name} = {value}. Give a finite number.")
    if not isinstance(model, str):
        return _OwnModel(model, start, fixed)
    if model not in CURVES:
        raise MikadoError(f"there is no curve {model!r}. Choose one of {', '.join(CURVES)}, or your own.")
    return _BuiltInModel(CURVES[model], start, fixed)


def _check_names(model: Model, given: Mapping[str, float]) -> None:
    if unknown := set(given) - set(model.names):
        raise MikadoError(f"{model.name} has no parameter {min(unknown)}. It has {', '.join(model.names)}.")


class _BuiltInModel:
    """Amplitudes and phases are given and reported at x = 0, but fitted at the scan's first point."""

    def __init__(self, curve: Curve, start: Mapping[str, float], fixed: Mapping[str, float]) -> None:
        self._curve, self._fixed, self._given = curve, dict(fixed), {**start, **fixed}
        self.name, self.names = curve.function.__name__, curve.names
        self.free = [name for name in self.names if name not in fixed]
        _check_names(self, self._given)

    def on(self, x: Array, y: Array, errors: Array) -> Problem:
        curve, origin = self._curve, x[0] if self._curve.at_origin else 0.0

        def named(free: Array) -> Values:
            values = dict(zip(self.free, free, strict=True)) | self._fixed
            return {name: np.float64(values[name]) for name in self.names}  # whose overflow does not raise

        def evaluate(at: Array, free: Array) -> Array:
            return curve.function(at - origin, **curve.moved(named(free), origin, self._fixed))

        def reported(free: Array) -> Values:
            return curve.moved(named(free), -origin, self.free)

        def tidied(free: Array) -> Array:
            values = curve.tidied(named(free), self._fixed)
            return np.array([values[name] for name in self.free])

        def starts(given: Values) -> tuple[list[Array], bool]:
            found, complete = grid_starts(curve, x, y, errors, given, origin)
            return [np.array([each[name] for name in self.free]) for each in found], complete

        surveyed, complete = starts(self._fixed)
        guided = starts(self._given)[0][0] if self._given != self._fixed else None
        unlimited = -np.inf, np.inf
        return Problem(
            self.free,
            evaluate,
            reported,
            limits=np.reshape([unlimited for _ in self.free], (-1, 2)).T,
            plausible=np.reshape([curve.plausible.get(name, unlimited) for name in self.free], (-1, 2)).T,
            guided_start=guided,
            surveyed_starts=surveyed,
            survey_is_complete=complete,
            tidied=tidied,
            scale=curve.scale,
            angle="phase" if "phase" in self.free else None,
        )


class _OwnModel:
    def __init__(self, model: Any, start: Mapping[str, float], fixed: Mapping[str, float]) -> None:
        try:
            self._model = model if isinstance(model, lmfit.Model) else lmfit.Model(model)
            self._parameters = self._model.make_params()
            # Each part's first. lmfit also lists options such as `form`, for a sum in no fixed order.
            self._axes = {part.independent_vars[0] for part in self._model.components}
        except (TypeError, ValueError, AttributeError, IndexError, NameError) as cause:
            raise MikadoError(
                f"cannot fit {model!r:.60}: {cause}. Give a function f(x, a=1.0, ...)."
            ) from cause
        self.name, self.names = getattr(self._model.func, "__name__", "model"), list(self._parameters)
        _check_names(self, {**start, **fixed})
        hinted, held_by_hint = self._hints()
        self._given = {**hinted, **start, **fixed}
        cut_from_formula = {*held_by_hint, *start, *fixed}
        held = {*fixed, *(held_by_hint - set(start))}
        for name, parameter in self._parameters.items():
            if name in self._given and (not parameter.expr or name in cut_from_formula):
                self._set(parameter, self._given[name], name in held)
        self.free = [name for name, each in self._parameters.items() if each.vary and not each.expr]
        free = [self._parameters[name] for name in self.free]
        self._limits = np.array([[each.min for each in free], [each.max for each in free]], float)
        self._defaults = {each.name: each.value for each in free}
        for each in free:  # the solver keeps the limits: lmfit would clip its probes unseen
            each.set(min=-np.inf, max=np.inf)

    def _hints(self) -> tuple[Values, set[str]]:
        """The values that the model's hints give, and the names that they hold there."""
        values, held = {}, set()
        for name in self.names:
            hints = self._model.param_hints
            hint = hints.get(name) or hints.get(name.removeprefix(self._model.prefix), {})
            if "value" in hint:
                values[name] = hint["value"]
                if not hint.get("vary", True):
                    held.add(name)
        return values, held

    def _set(self, parameter: Any, value: float, held: bool) -> None:
        name = parameter.name
        if parameter.expr and not self._enters_the_curve(name):
            raise MikadoError(
                f"{name} only follows from other parameters, as {parameter.expr:.80}, so a value for it "
                "would have no effect. Give one for those instead."
            )
        if not parameter.min <= value <= parameter.max:
            raise MikadoError(
                f"{name} = {value:g} is outside the model's limits, {parameter.min:g} to {parameter.max:g}. "
                "Change the value or the limits."
            )
        parameter.set(value=value, vary=not held, expr="")

    def _enters_the_curve(self, name: str) -> bool:
        """Whether a function of the model takes it, itself or through a formula."""
        for part in self._model.components:
            if name.startswith(part.prefix) and name[len(part.prefix) :] in part.make_funcargs(
                self._parameters
            ):
                return True
        users = [
            each.name for each in self._parameters.values() if each.expr and name in _names_in(each.expr)
        ]
        return any(self._enters_the_curve(user) for user in users)

    def on(self, x: Array, y: Array, errors: Array) -> Problem:
        values = self._defaults | self._guess(x, y) | self._given
        start = np.clip([values[name] for name in self.free], *self._limits)
        held = {name: each.value for name, each in self._parameters.items() if not (each.vary or each.expr)}
        for name, value in (dict(zip(self.free, start, strict=True)) | held).items():
            if not np.isfinite(value):
                raise MikadoError(f"{name} has no starting value. Give it a default, or --start {name}=1.")
        self._evaluate(x, start, undefined=())  # a fault at the start is the model's own
        return Problem(self.free, self._evaluate, self._reported, self._limits, self._limits, start)

    def _guess(self, x: Array, y: Array) -> Values:
        try:
            guessed = self._model.guess(y, x=x)
        except NotImplementedError:
            return {}
        except Exception as cause:
            raise self._failure(cause) from cause
        return {name: each.value for name, each in guessed.items() if np.isfinite(each.value)}

    def _evaluate(
        self, x: Array, free: Array, undefined: tuple[type[Exception], ...] = (ArithmeticError, ValueError)
    ) -> Array:
        """NaN where the solver has strayed to values for which the model raises `undefined`."""
        try:
            curve = self._model.eval(self._at(free), **dict.fromkeys(self._axes, x))
            return np.broadcast_to(np.asarray(curve, float), x.shape)
        except undefined:
            return np.full(x.shape, np.nan)
        except Exception as cause:
            raise self._failure(cause) from cause

    def _reported(self, free: Array) -> Values:
        try:
            return dict(self._at(free).valuesdict())
        except (ArithmeticError, ValueError):
            return dict.fromkeys(self.names, math.nan)

    def _at(self, free: Array) -> Any:
        for name, value in zip(self.free, free, strict=True):
            self._parameters[name].value = value
        self._parameters.update_constraints()
        return self._parameters

    def _failure(self, cause: Exception) -> MikadoError:
        return MikadoError(f"the model {self.name} failed with {cause!r:.200}. Mend it.")


def _names_in(formula: str) -> tuple[str, ...]:
    return compile(formula.strip(), "<formula>", "eval").co_names
