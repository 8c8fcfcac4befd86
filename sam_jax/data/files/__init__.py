"""Bytes on disk → a `Series`: encodings, layouts and columns."""
