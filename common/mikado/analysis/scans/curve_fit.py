"""Fits one curve to shares of atoms: finds the minimum, gives its intervals, and has it judged."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mikado.analysis.scans.least_squares import Residuals, Solution, solve
from mikado.analysis.scans.models import Model, Problem
from mikado.analysis.scans.other_minima import other_minima
from mikado.analysis.scans.points import Points
from mikado.analysis.scans.verdict import ABOUT_AS_WELL, Verdict
from mikado.arrays import Array

_REWEIGHTINGS = 3
_HOPELESS = 4  # times the chi-square that could compete: adapting to the final weights never gains so much
_SHORT_STEP = 1e-3  # of a standard deviation

Figure = tuple[float, float, float]  # value, low and high


class Fitted(NamedTuple):
    figures: dict[str, Figure]
    reduced_chi_square: float
    problems: tuple[str, ...]
    curve: Callable[[Array], Array] | None


def fit_curve(model: Model, x: Array, points: Points) -> Fitted:
    """`x` is sorted. Weights come from the curve itself, which makes this a binomial likelihood fit."""
    known = np.isfinite(points.values)
    x, points = x[known], points.at((known,))
    if len(x) <= max(len(model.free), 2):
        return _failed(model, f"{len(x)} points are too few for {len(model.free)} parameters")
    # The search strays to values at which a curve overflows, and then turns back.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        y = points.values
        errors = points.errors(y)
        problem = model.on(x, y, errors)
        minima = _minima(problem, x, y, errors)
        if not minima:
            return _failed(model, "the fit ran into values that are not finite. Give other starting values")
        fit, *others = minima
        for _ in range(_REWEIGHTINGS):
            errors = points.errors(problem.curve(x, fit.values))
            residuals = _residuals(problem, x, y, errors)
            fit = solve(residuals, problem.tidied(fit.values), problem.limits)
        hopeless = _HOPELESS * (fit.chi_square + ABOUT_AS_WELL)
        others = [each for each in others if np.sum(residuals(each.values) ** 2) < hopeless]
        others = [solve(residuals, problem.tidied(each.values), problem.plausible) for each in others]
        verdict = Verdict(problem, x, points, errors, fit)
        # (parameters, sources) how far the values move for one deviation of each point and uncertain rate
        scatter = fit.response * math.sqrt(verdict.excess_scatter)
        moves = np.hstack([scatter, fit.response @ (points.bias.shifts / errors).T])
        return Fitted(
            _figures(problem, fit.values, moves),
            verdict.reduced_chi_square,
            tuple(verdict.problems(others)),
            lambda at: problem.curve(at, fit.values),
        )


def _failed(model: Model, problem: str) -> Fitted:
    return Fitted(dict.fromkeys(model.names, (math.nan,) * 3), math.nan, (problem,), None)


def _residuals(problem: Problem, x: Array, y: Array, errors: Array) -> Residuals:
    return lambda values: (problem.curve(x, values) - y) / errors


def _minima(problem: Problem, x: Array, y: Array, errors: Array) -> list[Solution]:
    """The answer first: the minimum that the user's start leads to, or else the lowest."""
    residuals, guided = _residuals(problem, x, y, errors), problem.guided_start
    if guided is not None and not np.isfinite(residuals(guided)).all():
        return []
    starts = [each for each in problem.surveyed_starts if np.isfinite(residuals(each)).all()]
    minima = sorted((solve(residuals, each, problem.plausible) for each in starts), key=_chi_square)
    if guided is not None:
        minima.insert(0, solve(residuals, guided, problem.limits))
    if minima and (guided is not None or not problem.survey_is_complete):
        curve = problem.curve(x, minima[0].values)
        variation = float(np.linalg.norm((curve - np.average(curve, weights=errors**-2.0)) / errors))
        minima += other_minima(residuals, minima[0], problem.plausible, variation)
    if minima and guided is None:
        # Beyond the survey lie aliases, which fit just as well, so only a clear gain leads there.
        lowest = min(minima, key=_chi_square)
        if lowest.chi_square < minima[0].chi_square - ABOUT_AS_WELL:
            minima.sort(key=_chi_square)
    return minima


def _chi_square(solution: Solution) -> float:
    return solution.chi_square


def _figures(problem: Problem, values: Array, moves: Array) -> dict[str, Figure]:
    """Each reported parameter with its interval."""
    deviations, figures = np.linalg.norm(moves, axis=1), {}
    steps = np.maximum(_SHORT_STEP * np.nan_to_num(deviations), np.spacing(np.abs(values)))
    steps = (values + steps) - values  # what is left of them after rounding
    stepped = [problem.reported(values + step) for step in np.diag(steps)]
    for name, value in problem.reported(values).items():
        slopes = np.array([each[name] - value for each in stepped]) / steps
        ends = [value]
        if slopes.any():
            # The ends are those of the fit's own error ellipse, which keeps them right for a parameter
            # that is far from linear, such as an amplitude that is carried back to x = 0.
            effects = slopes @ moves
            furthest = moves @ (effects / np.linalg.norm(effects))
            ends += [problem.reported(values + sign * furthest)[name] for sign in (-1, 1)]
        elif name in problem.free:  # carried so far that it underflows
            value, ends = math.nan, [math.nan]
        figure = np.array([value, np.min(ends), np.max(ends)])
        if name == problem.angle:
            whole_turns = 2 * math.pi * np.round(value / (2 * math.pi))
            figure = figure.clip(value - math.pi, value + math.pi) - whole_turns
        value, low, high = np.where(np.isfinite(figure), figure, np.nan).tolist()
        figures[name] = value, low, high
    return figures
