"""The images of the experiments: stand-ins for the papers' own, or the user's files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

QUICK_SIZE = 48
_PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea")


@dataclass(frozen=True)
class PaperImage:
    """A sample, and what it stands in for. One with a role gives way to `--image`."""

    sample: str
    original: str = ""
    role: str | None = None
    size: int = 256
    colour: bool = False


@dataclass(frozen=True)
class Casting:
    """Which image plays each subject in one run. `files` are entries of `images:`, by role."""

    quick: bool
    files: Mapping[str, Mapping[str, Any]]

    def _file(self, subject: PaperImage) -> Mapping[str, Any] | None:
        return self.files.get(subject.role or "")

    def name(self, subject: PaperImage) -> str:
        file = self._file(subject)
        return file["name"] if file else subject.sample

    def entry(self, subject: PaperImage) -> dict[str, Any]:
        """The subject as an entry of a config's `images:`."""
        grey = {"grey": not subject.colour}
        if file := self._file(subject):
            return {**file, **grey, **({"max_size": QUICK_SIZE} if self.quick else {})}
        size = QUICK_SIZE if self.quick else subject.size
        return {"path": f"sample:{subject.sample}:{size}", "name": subject.sample, **grey}

    def credit(self, subject: PaperImage) -> str:
        """A sentence for a caption."""
        if file := self._file(subject):
            return f"The image is {file['name']}, in the place of {subject.original}."
        kind = "photograph" if subject.sample in _PHOTOGRAPHS else "generated scene"
        if not subject.original:
            return f"The {kind} {subject.sample} has no counterpart in the paper."
        return f"The {kind} {subject.sample} stands in for {subject.original}."


# The textured scenes whose true cartoon is known. The G-norm models take thousands of steps on
# them, and at this size their textures can still be seen in print.
STRIPES, ELLIPSES, RIDGES, ENGRAVING = SCENES = tuple(
    PaperImage(name, size=128) for name in ("stripes", "ellipses", "ridges", "engraving")
)
BARBARA = PaperImage("camera", "Barbara", role="barbara")
LENA = PaperImage("astronaut", "Lena", role="lena")
