"""Writes one picture of a store as a file to download, as `export --like-input` would."""

from __future__ import annotations

import shutil
from pathlib import Path

from tvsweep._core.text import slug
from tvsweep._io.parts import PartWriter
from tvsweep._report.live import NotFoundError, index_of, solved_chain
from tvsweep._store import Store


def write_download(store: Store, name: str, part: str, lam: float, folder: Path) -> Path:
    """Write u, v or w into an empty folder. A format that is a folder itself is zipped."""
    chain = solved_chain(store, name)
    index = index_of(chain, lam)
    if part not in ("u", "v", "w") or (values := chain.find_picture(part, index)) is None:
        raise NotFoundError("This picture was not stored.")
    stem = f"{slug(chain.image, 100)}_{slug(chain.metadata.model)}_lam{lam:.4g}_{part}"
    writer = PartWriter(chain.f(), like_input=True)
    path = writer.floats(folder / stem, values, signed=part in "vw")
    return Path(shutil.make_archive(str(path), "zip", folder, path.name)) if path.is_dir() else path
