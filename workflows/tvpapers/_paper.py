"""A paper, as `tvsweep reproduce` sees it."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import tvsweep
from tvpapers._claims import Claim
from tvpapers._lab import SINGLE, Lab
from tvpapers._page import claim_folder, publish
from tvpapers._results import MissingError
from tvpapers._subjects import Casting, PaperImage


@dataclass(frozen=True)
class Paper:
    """A paper's claims, and the sections that draw its figures and measure those claims."""

    name: str
    citation: str
    figures: int
    photographs: Sequence[PaperImage]
    claims: Sequence[Claim]
    sections: Mapping[Callable[[Lab], None], Collection[int]]  # with the figures that each draws

    @property
    def roles(self) -> dict[str, bool]:
        """The photographs that a user's file can replace, and whether each is in colour."""
        return {subject.role: subject.colour for subject in self.photographs if subject.role}

    def reproduce(
        self,
        out: str | os.PathLike[str],
        *,
        quick: bool = False,
        images: Mapping[str, Mapping[str, Any]] | None = None,
        overrides: Sequence[str] = (),
        say: Callable[[str], None] = print,
    ) -> dict[str, Any]:
        """Run what `out` lacks of the sweeps, then draw the figures and write the page.

        Parameters
        ----------
        out : str or path
            A new or empty folder, or an earlier reproduction's.
        quick : bool
            Whether to use tiny images.
        images : mapping, optional
            By role, an entry of a config's ``images``, with its ``path`` and ``name``.
        overrides : sequence of str
            ``cluster`` and ``tracking`` settings for every sweep.
        say : callable
            Takes a line of progress.

        Returns
        -------
        dict
            What ``findings.json`` holds, and under ``page`` the path of the page.
        """
        root = claim_folder(out)
        folder = root / self.name
        folder.mkdir(exist_ok=True)
        lab = Lab(self.name, folder, Casting(quick, images or {}), overrides, say)
        for section in self.sections:
            try:
                section(lab)
            except MissingError as error:
                lab.problems.append(str(error))
        findings = self._findings(lab)
        return findings | {"page": str(publish(root, findings))}

    def draw(
        self,
        out: str | os.PathLike[str],
        number: int,
        *,
        quick: bool = False,
        images: Mapping[str, Mapping[str, Any]] | None = None,
        overrides: Sequence[str] = (),
        say: Callable[[str], None] = print,
    ) -> dict[str, Any]:
        """Draw one figure, from only the sweeps of its section. The arguments are `reproduce`'s.

        The page is left as it is. Returns the figure's ``path`` and ``caption``, and ``problems``.
        """
        folder = claim_folder(out) / self.name
        (folder / SINGLE).mkdir(parents=True, exist_ok=True)
        lab = Lab(self.name, folder, Casting(quick, images or {}), overrides, say, number)
        try:
            next(each for each, numbers in self.sections.items() if number in numbers)(lab)
        except MissingError as error:
            lab.problems.append(str(error))
        if (figure := lab.figures.get(number)) is None:
            return {"problems": [*lab.problems, f"Figure {number} could not be drawn."]}
        path = folder / f"{figure['file']}.png"
        return {"path": str(path), "caption": figure["caption"], "problems": lab.problems}

    def _findings(self, lab: Lab) -> dict[str, Any]:
        numbers = range(1, self.figures + 1)
        order = [*numbers, *(name for name in lab.figures if isinstance(name, str))]
        undrawn = [f"Figure {n} could not be drawn." for n in numbers if n not in lab.figures]
        return {
            "name": self.name,
            "citation": self.citation,
            "quick": lab.casting.quick,
            "images": {role: file["name"] for role, file in lab.casting.files.items()},
            "version": tvsweep.__version__,
            "date": datetime.now(UTC).date().isoformat(),
            "solved": lab.solved,
            "problems": [*dict.fromkeys(lab.problems), *undrawn],
            "claims": [claim.record(lab.readings.get(claim, {})) for claim in self.claims],
            "conclusion": lab.conclusion,
            "figures": [lab.figures[number] for number in order if number in lab.figures],
        }
