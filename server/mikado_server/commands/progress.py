"""How the commands that work through frames say how it goes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

SOME_FAILED = 3  # the exit status of a command that went on past failures


def say(message: str) -> None:
    print(f"mikado: {message}", file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def terminal_bar(*more: "ProgressColumn") -> "Progress":
    """A progress bar that shows on a terminal only, and leaves nothing behind."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # an older Rich ends even a disabled bar with a blank line
    columns = *Progress.get_default_columns(), *more
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields a function of the stage, how much is done, and out of how much."""
    from rich.progress import MofNCompleteColumn, TaskID

    stages: dict[str, TaskID] = {}
    with terminal_bar(MofNCompleteColumn()) as bar:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in stages:
                for earlier in stages.values():
                    bar.update(earlier, visible=False)
                stages[stage] = bar.add_task(stage, total=total, completed=done)
            bar.update(stages[stage], completed=done)

        yield show
