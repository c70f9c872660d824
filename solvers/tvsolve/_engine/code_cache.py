"""A disk cache of Numba's machine code, safe to share between workers on different machines.

Numba's own files are numbered, and listed in an index. Two processes that save at once take the
same number, and one of them is later given code for the other's types or processor.
"""

from __future__ import annotations

import hashlib
import uuid
from pathlib import Path

_DIGEST_BYTES = 32


class CodeFiles:
    """A function's cache files, one per variant, valid only for the `version` that wrote them."""

    def __init__(self, folder: str, function: str, version: str) -> None:
        self._folder, self._function, self._version = Path(folder), function, version

    def read(self, variant: str) -> bytes | None:
        """Read a variant's code, or return None if its file is outdated or damaged."""
        data = self._path(variant).read_bytes()
        digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return code if digest == self._digest(variant, code) else None

    def write(self, variant: str, code: bytes) -> None:
        staged = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            staged.write_bytes(self._digest(variant, code) + code)
            staged.replace(self._path(variant))
        finally:
            staged.unlink(missing_ok=True)

    def _path(self, variant: str) -> Path:
        tag = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return self._folder / f"{self._function}.{tag}.nbc"

    def _digest(self, variant: str, code: bytes) -> bytes:
        return hashlib.sha256(f"{self._version}\n{variant}\n".encode() + code).digest()
