"""A private on-disk cache of compiled kernels, of bounded size."""

import atexit
import contextlib
import os
import stat
from pathlib import Path

import jax

from sam_jax.errors import DataError


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None, *, max_bytes: int = 200 * 2**20) -> Path:
    """Keep compiled kernels on disk, so that a new process does not compile them again.

    This changes JAX's settings for the whole process. The entries that were used longest ago are
    removed, now and at exit, until `max_bytes` is met.

    Args:
        directory: where to keep them; by default `sam-jax` in the user's cache folder. Whoever can
            write there can run code in this process, so a folder that others can write to is refused.
        max_bytes: the size limit.

    Returns:
        The directory.

    >>> sam.enable_compilation_cache().name
    'sam-jax'
    """
    from jax.experimental.compilation_cache import compilation_cache

    try:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = (Path(home, "sam-jax") if directory is None else Path(directory)).expanduser().resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(folder)
    except (OSError, RuntimeError) as error:
        raise DataError(f"Cannot use the compilation cache: {error}. Choose another directory.") from None
    _remove_damaged(folder)
    _prune(folder, max_bytes)
    atexit.register(_prune, folder, max_bytes)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


def _require_private(folder: Path) -> None:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means.
        return
    for place in (folder, *folder.parents):
        status = place.stat()
        above = place != folder
        others = stat.S_IWOTH if above else stat.S_IWOTH | stat.S_IWGRP
        exposed = status.st_mode & others and not (above and status.st_mode & stat.S_ISVTX)
        if exposed or status.st_uid not in ((os.geteuid(), 0) if above else (os.geteuid(),)):
            raise PermissionError(f"other users can write to {place}, and so could run code as you")


def _remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry, even one that a kill has cut short. Each is checked once after it is written."""
    from jax._src import compilation_cache

    stamp = folder / "checked"
    with contextlib.suppress(OSError):  # Another process may be removing entries too.
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for path in (path for path in folder.glob("jit_*-cache") if path.stat().st_ctime >= since):
            try:
                compilation_cache.decompress_executable(path.read_bytes())
            except Exception:  # Its kind depends on the library that JAX packs with.
                path.unlink()


def _prune(folder: Path, max_bytes: int) -> None:
    entries = []
    for path in folder.glob("jit_*-cache"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (max_bytes := max_bytes - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
