"""A line on standard error that shows how a long computation is going."""

import sys
import threading
import time
from typing import Any

from sam_jax.runtime.compile import Compiler

_PATIENCE = 2.0
"""A shorter wait needs no explaining."""


class Progress:
    """Shown at once if `show` is True, and never if it is False.

    If it is None, the line appears after two seconds, in a terminal or a notebook.
    """

    def __init__(self, show: bool | None, what: str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._shown = show or (show is None and watched)
        self._begun = time.monotonic()
        self._due = self._begun + (0.0 if show else _PATIENCE)
        self._what = what
        self._steps = 0
        self._bar: Any = None
        self._ended = threading.Event()
        self._lock = threading.Lock()

    def step(self, note: str) -> None:
        self._steps = self._steps + 1
        self._begun = time.monotonic()
        if self._shown and self._begun >= self._due:
            self._show(f"step {self._steps}, {note}")

    def _show(self, note: str) -> None:
        from tqdm import tqdm

        with self._lock:
            if self._ended.is_set():
                return
            if self._bar is None:
                self._bar = tqdm(desc=f"{self._what}: {note}", leave=False, bar_format="{desc} [{elapsed}]")
            self._bar.set_description_str(f"{self._what}: {note}", refresh=False)
            self._bar.update()

    def _watch(self) -> None:
        """The thread that computes is inside the compiler for seconds at a time, so another one says so."""
        wait = _PATIENCE
        while not self._ended.wait(wait):
            if Compiler.last_started > self._begun:
                self._show("compiling, which later fits of this model will not need")
            wait = _PATIENCE / 4

    def __enter__(self) -> "Progress":
        if self._shown:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended.set()
            if self._bar is not None:
                self._bar.close()
