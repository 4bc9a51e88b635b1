"""The version, apart so that any layer may record it."""

__all__ = ["VERSION"]

VERSION = "0.1.0"
