"""`mikado detect`: from files of frames to a file of occupancies."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mikado.contract.result import METHODS
from mikado.errors import MikadoError
from mikado_server.commands import frame_options as frames
from mikado_server.commands.progress import SOME_FAILED, counted, progress_bar, say
from mikado_server.commands.routing import named_values, parsed_route

if TYPE_CHECKING:
    from mikado.files.stack import Choice
    from mikado_server.archive.run import Report

_MOST_LISTED = 20


@frames.choosing_frames
def detect(
    files: frames.Files,
    calibration: Annotated[
        list[str],
        typer.Option(
            "--calibration",
            "-c",
            metavar="[NAME=]CAL",
            help="A typed .toml or a fitted .npz. Repeat it for --route. The first is the default.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .npz, .h5 or .csv file to write.")],
    route: Annotated[
        list[str] | None,
        typer.Option(metavar="IMAGE=NAME", help="The calibration for one image of the shot."),
    ] = None,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = "mikado",
    steps: Annotated[int | None, typer.Option(help="The number of mikado's steps.")] = None,
    threshold: Annotated[
        float | None, typer.Option(help="The final threshold, as a fraction of an atom's brightness.")
    ] = None,
    effort: Annotated[int | None, typer.Option(help="How hard the method `refined` searches.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Follow the paper's recipe to the letter.")] = False,
    track: Annotated[
        bool | None, typer.Option(help="Follow the drift. By default, on for a fitted calibration.")
    ] = None,
    *,
    choice: "Choice",
    values: Annotated[
        Literal["occupied", "occupation", "brightness", "probability"],
        typer.Option(help="What a CSV file gives for each site. The other formats hold them all."),
    ] = "occupied",
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes to use. By default, all cores if that pays.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
) -> None:
    """Detect the atoms in files of frames. After an interruption, the same command goes on from there."""
    from mikado import Calibration
    from mikado.files.discovery.paths import find_files
    from mikado.files.stack import Source
    from mikado_server.archive.blocks import Job
    from mikado_server.archive.cluster import Cluster
    from mikado_server.archive.finished import FinishedBlocks
    from mikado_server.archive.routes import check_same_sites, resolve
    from mikado_server.archive.run import check_output, detect_files
    from mikado_server.archive.workers import Workers

    check_output(output)
    paths = named_values(calibration, "default", "-c")
    for path in paths.values():
        frames.protect_calibration(Path(path), output)
    if scheduler and workers:
        raise MikadoError("--workers counts processes on this computer. With --scheduler, leave it out.")
    loaded = {name: Calibration.load(path) for name, path in paths.items()}
    routes = resolve(loaded, [parsed_route(text) for text in route or ()], choice.key)
    names = routes[None].image_names
    choice = choice.named(names)
    if choice.image is not None:
        routes = {None: routes.get(choice.image_number, routes[None])}
    if len(routes) > 1:
        check_same_sites(routes)
    options = {"steps": steps, "threshold": threshold, "effort": effort, "exact": exact, "track": track}
    stored = {image: each.to_bytes() for image, each in routes.items()}
    identities = {image: each.identity for image, each in routes.items()}
    job = Job(stored, identities, method, options, choice, names)
    sources = [Source.at(name, named) for name, named in find_files(files).items()]
    crew = Cluster(scheduler) if scheduler else Workers(workers)
    try:
        with progress_bar() as progress:
            report = detect_files(job, sources, output, values, crew, progress)
    except KeyboardInterrupt:
        if FinishedBlocks(output).folder.exists():
            say("interrupted. Run the same command again to go on from here.")
        raise
    finally:
        crew.close(job.key)
    _tell(report, output, len(routes[None].sites))
    if report.unreadable or report.tally.failed:
        raise typer.Exit(SOME_FAILED)


def _tell(report: "Report", output: Path, sites: int) -> None:
    tally = report.tally
    resumed = f" ({report.resumed:,} from an earlier run)" if report.resumed else ""
    print(
        f"Wrote {counted(tally.detected, 'frame')}{resumed} of {counted(sites, 'site')} to {output}: "
        f"{tally.atoms / (tally.detected * sites):.1%} filled."
    )
    for flag, count in tally.flags.most_common():
        say(f"{counted(count, 'frame')} flagged {flag}: see the output's `flags`.")
    if report.dropped:
        say(f"the recording lacks {counted(report.dropped, 'frame')}, as its disk was full or too slow.")
    if report.passed_over:
        names = ", ".join(file.source.name for file in report.passed_over[:5])
        say(f"passed over {counted(len(report.passed_over), 'file')} with no frames, such as {names}.")
    for reason in [*(file.problem for file in report.unreadable[:_MOST_LISTED]), *tally.reasons]:
        say(str(reason))
    failures = (len(report.unreadable), "file"), (tally.failed, "frame")
    if missing := " and ".join(counted(*failure) for failure in failures if failure[0]):
        say(
            f"no result for {missing}, listed in {output}. "
            "Match its rows to your shots by `file` and `frame`, not by position."
        )
