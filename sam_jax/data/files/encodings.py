"""Bytes → text. An encoding that the file does not state or prove is a guess, and is named as one."""

import codecs
import re

from sam_jax.errors import DataError, DataWarning, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPTION = "encoding= (--encoding)"
_SOUND_PER_STRAY = 2
"""A legacy code page forms a sound letter of UTF-8 by chance about once in four bytes."""

_SAMPLED = 1_000_000
"""The bytes that a guess rests on."""

_COMMON_SHARE = 0.75
"""Names hold a rare Chinese character now and then. In other scripts, most pairs of bytes would be rare ones."""

_STRAY = re.compile("[\udc80-\udcff]")


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None) or _wide(content)
    if encoding in (None, "utf-8-sig") and (text := _as_utf8(content)) is not None:
        return text
    if encoding is None:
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


def _wide(content: bytes) -> str | None:
    head = content[:4096]
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4 and others.count(0) < len(head) / 20:
            return name
    return None


def _as_utf8(content: bytes) -> str | None:
    """The text, if sound letters of several bytes outnumber the bytes that are not UTF-8. Few code pages do that."""
    text = content.decode("utf-8", "surrogateescape")
    if text.isascii() or not (first := _STRAY.search(text)):
        return text
    strays = len(_STRAY.findall(text))
    if len(re.findall("[^\x00-\x7f]", text)) - strays < _SOUND_PER_STRAY * strays - 1:
        return None
    warn(
        f"The file was read as utf-8, but {strays} of its bytes are not, the first on line "
        f"{text.count(chr(10), 0, first.start()) + 1}. They were guessed to be cp1252. Check the names there, or "
        f"name the encoding with {_OPTION}.",
        DataWarning,
    )
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _guess(content: bytes) -> str:
    if _is_chinese(content[:_SAMPLED]) and _decodes(content, "gbk"):
        return "gbk"
    # A few stray letters say too little to overrule the commonest code page.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;|]{0,20}[\x80-\xff][^\s,;|]{0,60}", content[:_SAMPLED])))
    return next((match.encoding for match in from_bytes(words) if _decodes(content, match.encoding)), "latin-1")


def _is_chinese(sample: bytes) -> bool:
    """Whether high bytes come in pairs, nearly all of them GBK's common characters or its accented Latin letters."""
    runs = set(re.findall(rb"[\x80-\xff]+", sample))
    pairs = [run[k : k + 2] for run in runs for k in range(0, len(run), 2)]
    common = sum(bool(re.fullmatch(rb"[\xa1-\xa3\xa8\xb0-\xd7][\xa1-\xfe]", pair)) for pair in pairs)
    western = re.search(rb"[a-z][\x80-\xa7\xa9-\xff][\x80-\xff]*[a-z]", sample)  # Accents stand between letters.
    return common > _COMMON_SHARE * len(pairs) and not western


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        return "\n".encode(encoding) == b"\n" and bool(content.decode(encoding))
    except UnicodeError:
        return False
