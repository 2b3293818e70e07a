"""Fits one curve to shares of atoms with lmfit, and says when the fit is bad."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import lmfit
import numpy as np
from scipy import stats

from mikado.analysis.scans.curves import CURVES, starts
from mikado.analysis.scans.points import Points
from mikado.analysis.shares import dispersion
from mikado.arrays import Array
from mikado.errors import MikadoError

ModelLike: TypeAlias = str | Callable[..., Any] | lmfit.Model

_UNLIKELY = 1e-3  # the chance below which a fit counts as refuted, or a feature as real
_REWEIGHTINGS = 3
_MOST_EVALUATIONS = 1000


class Fitted(NamedTuple):
    figures: dict[str, tuple[float, float, float]]
    reduced_chi_square: float
    problems: tuple[str, ...]
    curve: Callable[[Array], Array] | None


class CurveModel:
    """A curve by its name, a function of x and its parameters, or a model of lmfit's."""

    def __init__(
        self,
        model: ModelLike,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        if isinstance(model, str) and model not in CURVES:
            raise MikadoError(f"there is no curve {model!r}. Choose one of {', '.join(CURVES)}, or your own.")
        self._curve = CURVES[model] if isinstance(model, str) else None
        function: Any = self._curve.function if self._curve else model
        try:
            self._model = function if isinstance(function, lmfit.Model) else lmfit.Model(function)
        except (TypeError, ValueError, AttributeError, IndexError) as cause:
            raise MikadoError(
                f"cannot fit {model!r:.60}: {cause}. Give a function f(x, a=1.0, ...)."
            ) from cause
        self.name = getattr(self._model.func, "__name__", "model")
        self.names = list(self._model.make_params())
        self._fixed = dict(fixed or {})
        self._given = {**(start or {}), **self._fixed}
        if unknown := set(self._given) - set(self.names):
            raise MikadoError(f"{self.name} has no parameter {min(unknown)}. It has {', '.join(self.names)}.")

    def fit(self, x: Array, points: Points) -> Fitted:
        """`x` is sorted. Weights come from the curve itself, which makes this a binomial likelihood fit."""
        known = np.isfinite(points.values)
        x, points, free = x[known], points.at((known,)), len(self.names) - len(self._fixed)
        if not self._curve:
            free = sum(
                each.vary and name not in self._fixed for name, each in self._model.make_params().items()
            )
        if len(x) <= max(free, 2):
            return self._failed(f"{len(x)} points are too few for {free} parameters")
        # Derivatives are taken with relative steps, which suit a centre of about the scan's span.
        origin = x[0] - np.ptp(x) if self._curve and "centre" in self.names else 0.0
        y = points.values
        errors = points.errors(y)
        tried = [self._solve(x - origin, y, errors, each) for each in self._starts(x, origin, y, errors)]
        result = min(filter(None, tried), key=lambda each: each.chisqr, default=None)
        for _ in range(_REWEIGHTINGS):
            if result is not None:
                errors = points.errors(result.best_fit)
                result = self._solve(x - origin, y, errors, result.params)
        if result is None:
            return self._failed("the fit ran into values that are not finite. Give other starting values")
        moved = [self._solve(x - origin, y + shift, errors, result.params) for shift in points.bias.shifts]
        figures = {}
        for name, each in result.params.items():
            shared = sum((other.params[name].value - each.value) ** 2 for other in moved if other)
            own = each.stderr if result.errorbars and each.stderr is not None else math.nan
            error = math.sqrt(own**2 * max(result.redchi, 1) + shared)
            figures[name] = each.value + origin * (name == "centre"), error
        figures = self._conventional(figures)
        problems = self._problems(result, figures, x, points)
        return Fitted(
            {name: (value, value - error, value + error) for name, (value, error) in figures.items()},
            float(result.redchi),
            tuple(problems),
            lambda at: np.asarray(self._model.eval(result.params, **self._at(at - origin))),
        )

    def _failed(self, problem: str) -> Fitted:
        return Fitted(dict.fromkeys(self.names, (math.nan,) * 3), math.nan, (problem,), None)

    def _at(self, x: Array) -> dict[str, Array]:
        return {self._model.independent_vars[0]: x}

    def _starts(self, x: Array, origin: float, y: Array, errors: Array) -> list[Any]:
        given = {name: value - origin * (name == "centre") for name, value in self._given.items()}
        if self._curve:
            found = [
                self._model.make_params(**each) for each in starts(self._curve, x - origin, y, errors, given)
            ]
        else:
            try:
                found = [self._model.guess(y, x=x)]
            except NotImplementedError:
                found = [self._model.make_params()]
        for parameters in found:
            for name, value in given.items():
                parameters[name].set(value=value, vary=name not in self._fixed)
            if not self._curve and (
                unset := [n for n, each in parameters.items() if not np.isfinite(each.value)]
            ):
                raise MikadoError(
                    f"{unset[0]} has no starting value. Give it a default, or --start {unset[0]}=1."
                )
        return found

    def _solve(self, x: Array, y: Array, errors: Array, parameters: Any) -> Any:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return self._model.fit(
                    y, parameters, 1 / errors, scale_covar=False, max_nfev=_MOST_EVALUATIONS, **self._at(x)
                )
            except Exception as cause:
                if isinstance(cause, ValueError) and "NaN" in str(cause):
                    return None
                if self._curve:
                    raise
                raise MikadoError(f"the model {self.name} failed with {cause!r:.200}. Mend it.") from cause

    def _conventional(self, figures: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        """Of the values that give the same curve, those with positive widths and a phase within ±π."""
        values = {name: value for name, (value, _) in figures.items()}
        if self._curve:
            values |= {name: abs(values[name]) for name in self._curve.even}
            if "phase" in values and not {"phase", "amplitude"} & set(self._fixed):
                phase = values["phase"] * np.sign(values["frequency"]) + math.pi * (values["amplitude"] < 0)
                values |= {name: abs(values[name]) for name in ("frequency", "amplitude")}
                values["phase"] = math.remainder(phase, 2 * math.pi)
        return {name: (values[name], error) for name, (_, error) in figures.items()}

    def _problems(self, result: Any, figures: dict[str, Any], x: Array, points: Points) -> list[str]:
        found = []
        if not result.success:
            found.append("the fit did not converge")
        elif not result.errorbars or not all(math.isfinite(error) for _, error in figures.values()):
            found.append("the points do not determine all of the parameters. Fix one")
        # The errors are themselves measured, on this many shots.
        measured = dispersion(points.sums)[1].sum() or 1e9
        if stats.f.sf(result.redchi, result.nfree, measured) < _UNLIKELY:
            found.append(f"the curve misses the points: reduced chi-square is {result.redchi:.1f}")
        if self._curve is None:
            return found
        y = points.values
        flat = np.full(len(y), np.average(y, weights=points.errors(np.full(len(y), y.mean())) ** -2.0))
        gain = np.sum(((y - flat) ** 2 - (y - result.best_fit) ** 2) / points.errors(flat) ** 2)
        # Noise has as many places to make a feature as there are points.
        if gain / max(result.redchi, 1) < stats.chi2.isf(_UNLIKELY / len(x), 2):
            return [*found, "the curve is no better than a constant"]
        value, error = figures[self._curve.scale]
        if error > abs(value) / 2:
            found.append(
                f"the points do not determine {self._curve.scale}. Scan wider or finer, or fix a parameter"
            )
        if "centre" in figures and not x[0] <= figures["centre"][0] <= x[-1]:
            found.append("the centre lies outside the scan")
        return found
