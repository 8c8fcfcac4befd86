"""Bytes → text. An encoding that is not one of Unicode's is a guess, and is named as one."""

import chardet

from sam_jax.errors import DataError, DataWarning, warn

_OPTION = "encoding= (--encoding)"
_LIKELY = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "latin-1")
"""A table has too few letters to tell code pages apart. Given more, the detector takes most accents for Chinese."""


def decode(content: bytes, given: str | None) -> str:
    encoding = given or chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_LIKELY)["encoding"]
    try:
        text = content.decode(str(encoding))
    except (UnicodeError, LookupError):
        raise DataError(
            f"The file is neither text in {given or 'a usual encoding'} nor another kind that can be read. Name its "
            f"encoding with {_OPTION}, or save it as CSV or .xlsx."
        ) from None
    if not (given or text.isascii() or str(encoding).lower().startswith("utf")):
        warn(
            f"The file is not UTF-8, and its encoding is only a guess: {encoding}. Numbers do not depend on it, but "
            f"names do. If they look wrong, name it with {_OPTION}.",
            DataWarning,
        )
    return text
