"""A line on standard error that shows how a long computation is going."""

import sys
import time
from typing import Any

_PATIENCE = 2.0


class Progress:
    """Shown at once if `show` is True, and never if it is False.

    If it is None, the line appears after two seconds, in a terminal or a notebook.
    """

    def __init__(self, show: bool | None, what: str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wait = 0.0 if show else _PATIENCE if show is None and watched else float("inf")
        self._due, self._what, self._steps = time.monotonic() + wait, what, 0
        self._bar: Any = None

    def step(self, note: str) -> None:
        self._steps += 1
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm import tqdm

            layout = "{desc}: step {n_fmt}{postfix} [{elapsed}]"
            self._bar = tqdm(desc=self._what, initial=self._steps - 1, leave=False, bar_format=layout)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
