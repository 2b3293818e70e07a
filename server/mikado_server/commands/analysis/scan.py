"""`mikado scan`: from results and the shots' parameters to a fitted curve."""

import runpy
from pathlib import Path
from typing import Annotated, Any

import typer

from mikado.errors import MikadoError
from mikado_server.commands.analysis import options
from mikado_server.commands.progress import SOME_FAILED

_Values = list[str] | None


def scan(
    results: options.Results,
    by: options.By = None,
    parameters: options.Parameters = None,
    event: Annotated[
        str | None,
        typer.Option(metavar="EXPR", help='What to count, such as image2 or "~(image2[0] ^ image2[1])".'),
    ] = None,
    given: options.Given = None,
    groups: options.Groups = None,
    images: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="One for its loading, or two such as 0,2 for survival. [default: 0,1]"
        ),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="SITES", help="Give these sites' filling, and the perfect shots.")
    ] = None,
    sites: options.Sites = None,
    by_site: Annotated[
        bool, typer.Option("--by-site", help="A curve for each site, or each of --groups.")
    ] = False,
    group: Annotated[
        _Values,
        typer.Option(
            metavar="[NAME=]SITES", help="A curve of these sites, or of a zone. Repeat it for more."
        ),
    ] = None,
    filled: options.Filled = None,
    empty: options.Empty = None,
    where: options.Where = None,
    bins: options.Bins = None,
    correct: Annotated[
        Path | None, typer.Option(metavar="RATES.json", help="Remove what `mikado fidelity` has measured.")
    ] = None,
    fit: Annotated[
        str | None,
        typer.Option(
            metavar="CURVE", help="lorentzian, gaussian, rabi, oscillation, exponential, or FILE.py:FUNCTION."
        ),
    ] = None,
    start: Annotated[_Values, typer.Option(metavar="NAME=VALUE", help="Start the fit from this.")] = None,
    fix: Annotated[_Values, typer.Option(metavar="NAME=VALUE", help="Hold this in the fit.")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a fit is bad.")] = False,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    fit_output: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Write the fitted parameters' table or map.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Give loading, survival or any event against the shots' parameters, with intervals and a fit."""
    from mikado import analysis

    options.check_outputs([*(output or ()), *(fit_output or ())], *results, parameters, groups, correct)
    if fit_output and not fit:
        raise MikadoError("--fit-output has nothing to write. Name a curve with --fit.")
    curves = dict(
        options.pairs("--group", [text if "=" in text else f"{text}={text}" for text in group or ()])
    )
    if len(curves) < len(group or ()) or (curves and by_site):
        raise MikadoError("give either --by-site, or groups that each have a name of their own.")
    arguments: dict[str, Any] = {
        "event": event,
        "given": given,
        "groups": groups,
        "images": options.images(images) if images else None,
        "target": target or None,
        "sites": sites or None,
        "curves": "site" if by_site else curves or None,
        "fit": _model(fit) if fit else None,
        "start": {name: options.number("--start", value) for name, value in options.pairs("--start", start)},
        "fixed": {name: options.number("--fix", value) for name, value in options.pairs("--fix", fix)},
    }
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    arguments |= options.post_selection(data, filled, empty)
    report = analysis.scan(data, by or (), bins=bins, correct=correct, **arguments)
    options.tell(report, output, as_json)
    if report.fit:
        for path in fit_output or ():
            report.fit.save(path)
        if strict and report.fit.warnings:
            raise typer.Exit(SOME_FAILED)


def _model(text: str) -> Any:
    """A curve's name, or what the user's own file calls so."""
    file, _, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        raise MikadoError(f"--fit {text} does not say which function. Write {text}:FUNCTION.")
    if not file:
        return text.lower()
    try:
        defined = runpy.run_path(file)
    except Exception as cause:
        raise MikadoError(f"cannot run {file}: {cause!r:.200}. Mend it, or check its name.") from cause
    if name not in defined:
        raise MikadoError(f"{file} defines no {name}. Name a function f(x, a=1.0, ...) or an lmfit.Model.")
    return defined[name]
