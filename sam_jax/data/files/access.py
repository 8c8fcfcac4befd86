"""Reading within a size limit, and writing atomically."""

import contextlib
import os
import secrets
from pathlib import Path
from typing import Any

from sam_jax.errors import DataError

MAX_BYTES = 512 * 2**20
"""The largest file that is read: some twenty million rows."""


def read_all(source: Any, limit: int = MAX_BYTES) -> bytes | str:
    """The content of a path or of an open stream."""
    try:
        if hasattr(source, "read"):
            return stream_within(source, limit)
        with open(os.path.expanduser(os.fspath(source)), "rb") as stream:
            refuse_large(os.fstat(stream.fileno()).st_size, limit)
            return stream_within(stream, limit)
    except DataError:
        raise
    except TypeError:
        raise DataError(f"Expected a path or an open file, not {type(source).__name__}.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {str(source)[:200]!r}: {reason}. Check the path and the file.") from None


def stream_within(stream: Any, limit: int = MAX_BYTES) -> Any:
    parts = [stream.read(0)]
    size = 0
    while part := stream.read(2**22):
        parts.append(part)
        refuse_large(size := size + len(part), limit)
    return parts[0].join(parts)


def refuse_large(size: float, limit: float = MAX_BYTES) -> None:
    if size > limit:
        raise DataError(
            f"The file is over the size limit of {MAX_BYTES >> 20} MiB, as it stands or unpacked. Keep the rows and "
            "columns needed, and delete any stray cell far outside the table."
        )


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write the whole file or nothing. A file that is there already keeps its permissions."""
    target = Path(path).expanduser()
    scratch = None
    try:
        if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
            target.write_bytes(content)
            return
        target = target.resolve()
        scratch = target.with_name(f".{secrets.token_hex(8)}.part")
        with open(scratch, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another path.") from None
    finally:
        if scratch is not None:
            with contextlib.suppress(OSError):
                scratch.unlink()
