"""A line on standard error that shows how a long computation is going."""

import sys
import threading
import time
from typing import Any

from sam_jax.runtime.compile import Compiler

_PATIENCE = 2.0
"""A shorter wait needs no explaining."""

_COMPILING = 6.0  # A kernel is taken to compile for so many seconds.


class Progress:
    """Shown at once if `show` is True, and never if it is False.

    If it is None, the line appears after two seconds, in a terminal or a notebook.
    """

    def __init__(self, show: bool | None, what: str) -> None:
        from tqdm import tqdm

        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._begun = time.monotonic()
        self._note = "preparing"
        self._ended = threading.Event()
        # A bar that is wanted leaves `disable` to tqdm, which then heeds TQDM_DISABLE.
        hidden: dict[str, Any] = {} if (watched if show is None else show) else {"disable": True}
        self._bar = tqdm(
            desc=what,
            bar_format="{desc}{postfix} [{elapsed}]",
            delay=0 if show else _PATIENCE,
            leave=False,
            miniters=0,
            **hidden,
        )

    def step(self, note: str) -> None:
        self._begun = time.monotonic()
        self._note = f"step {self._bar.n + 1}, {note}"
        self._show(self._note, 1)

    def _show(self, note: str, steps: int) -> None:
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(steps)

    def _watch(self) -> None:
        """The thread that computes may be busy for seconds at a time, so another one keeps the line alive."""
        while not self._ended.wait(_PATIENCE / 4):
            is_compiling = Compiler.last_started > max(self._begun, time.monotonic() - _COMPILING)
            self._show("compiling, which later fits of this model will not need" if is_compiling else self._note, 0)

    def __enter__(self) -> "Progress":
        if not self._bar.disable:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._bar.close()
