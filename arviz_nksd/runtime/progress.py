"""A progress bar that appears only once work has turned out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0
"""The wait before a bar appears. Less would flash one in ordinary calls; more looks like a hang."""
REDRAW_SECONDS = 0.1
"""The least time between redraws. Less would slow work that has many small steps."""


def say(line: str, enabled: bool) -> None:
    """Write a line of progress to standard error."""
    if enabled:
        print(line, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: int, enabled: bool) -> Iterator[Callable[[], None]]:
    """Give a function to call after each of `total` steps. The bar goes to standard error."""
    started = time.monotonic()
    drawn = started
    done = 0
    bar = None

    def advance() -> None:
        nonlocal bar, done, drawn
        done += 1
        now = time.monotonic()
        is_long = done < total and now - started > QUIET_SECONDS
        if bar is None and enabled and is_long:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(
                console=Console(stderr=True),
                redirect_stdout=False,
                redirect_stderr=False,
                auto_refresh=False,  # That takes a thread, which Ctrl-C can leave running.
            )
            bar.add_task(description, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)
            if now - drawn > REDRAW_SECONDS:
                drawn = now
                bar.refresh()

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
