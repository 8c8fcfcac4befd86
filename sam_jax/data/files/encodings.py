"""Bytes → text. An encoding that is not one of Unicode's is a guess, and is named as one."""

import contextlib
import json
import re

from sam_jax.errors import DataError, DataWarning, warn

_OPTION = "encoding= (--encoding)"


def decode(content: bytes, encoding: str | None) -> str:
    if encoding is None:
        with contextlib.suppress(UnicodeError):
            return content.decode(json.detect_encoding(content))
        encoding = _guess(content)
        warn(
            f"The file is not UTF-8, and its encoding is only a guess: {encoding}. Numbers do not depend on it, but "
            f"names do. If they look wrong, name it with {_OPTION}.",
            DataWarning,
        )
    try:
        return content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file is not text in the encoding {encoding} ({error}). Name it with {_OPTION}.") from None


def _guess(content: bytes) -> str:
    """Detectors take a lone accent among numbers for Chinese, so they are asked only about words in other scripts."""
    import chardet

    if not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"
    lines = (line for line in content.splitlines() if not line.isascii())
    return chardet.detect(b"\n".join(lines))["encoding"] or "latin-1"
