"""How far a long estimation has come, shown as a bar or as lines of text, and whether its time is up."""

import math
import sys
import threading
import time
from collections.abc import Callable
from typing import Annotated, Self

from jaxeco.core.errors import ModelError

# A function that is given lines of text; True for a bar, False for nothing, None for a bar if it can be seen.
Progress = Callable[[str], None] | bool | None

TimeLimit = Annotated[float | None, "time_limit is a positive number of seconds."]

_REDRAW, _LINE_EVERY, _GRACE = 0.5, 10.0, 10.0  # seconds


def can_show_bar() -> bool:
    """Whether this is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Watch:
    """Is told of each stage and step. Inside `with`, a thread draws the bar, even while compiling."""

    def __init__(self, progress: Progress = False, time_limit: float | None = None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise ModelError(f"time_limit is a positive number of seconds, not {time_limit!r}.")
        self._write = progress if callable(progress) else None
        self._has_bar = can_show_bar() if progress is None else progress is True
        self._began = self._written = time.monotonic()
        self._ended = threading.Event()
        self._drawing = threading.Thread(target=self._draw, daemon=True)
        self.limit = math.inf if time_limit is None else float(time_limit)
        self.stage, self.share, self.best, self.timed_out = "", 0.0, -math.inf, False

    def __enter__(self) -> Self:
        if self._has_bar:
            self._drawing.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._has_bar:
            self._drawing.join()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def must_stop(self) -> bool:
        """Whether the time is up. Ask only with work left to do, since a yes is kept as `timed_out`."""
        self.timed_out |= self.elapsed > self.limit
        return self.timed_out

    @property
    def has_limit(self) -> bool:
        return math.isfinite(self.limit)

    def is_overdue(self) -> bool:
        """Whether even work that a usable result needs must be given up."""
        return self.must_stop() and self.elapsed > self.limit + _GRACE

    def begin(self, stage: str) -> None:
        self.stage, self.share = stage, 0.0
        self._say(stage)

    def advance(self, share: float, best: float = -math.inf) -> None:
        """`share` of the stage is done, and a log-likelihood of `best` has been seen."""
        self.share, self.best = share, max(self.best, best)
        if time.monotonic() - self._written > _LINE_EVERY:
            self._say(f"{self.stage}: {share:.0%}{self._best_text()}")

    def _best_text(self) -> str:
        return f", best so far {self.best:.2f}" if math.isfinite(self.best) else ""

    def _say(self, line: str) -> None:
        self._written = time.monotonic()
        if self._write:
            self._write(line)

    def _draw(self) -> None:
        if self._ended.wait(_REDRAW):  # Quick work shows nothing.
            return
        from tqdm import tqdm

        with tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}% |{bar:20}| {desc}") as bar:
            while True:
                bar.n = self.share
                bar.set_description_str(f"{self.stage}{self._best_text()} ({self.elapsed:.0f} s)")
                if self._ended.wait(_REDRAW):
                    return
