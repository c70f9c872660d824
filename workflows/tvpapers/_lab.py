"""What a paper's sections work with: they run sweeps, draw figures and judge claims here."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tvsweep
from tvpapers._claims import Claim, Measurement
from tvpapers._plates import Rows, save_plate
from tvpapers._results import PaperChain, PaperSolve, PaperSweep
from tvpapers._subjects import Casting, PaperImage

Settings = Mapping[str, Any]
SINGLE = "single"  # the folder of figures drawn alone, which the page's captions may not fit
ROUGH: Settings = {"solver.tol": 1e-2}


class Lab:
    """One paper's folder, and the record of what has been made in it."""

    def __init__(
        self,
        paper: str,
        folder: Path,
        casting: Casting,
        overrides: Sequence[str],
        say: Callable[[str], None],
        only_figure: int | None = None,
    ) -> None:
        self._only_figure = only_figure
        self.paper, self.folder, self.casting = paper, folder, casting
        self._overrides, self._say = overrides, say
        self._sweeps: dict[str, PaperSweep] = {}
        self.figures: dict[int | str, dict[str, Any]] = {}
        self.readings: dict[Claim, Mapping[str, Measurement]] = {}
        self.conclusion = ""
        self.problems: list[str] = []
        self.solved = 0

    def sweep(
        self,
        name: str,
        cases: Iterable[PaperImage | tuple[PaperImage, Settings]] = (),
        *,
        quick: Settings | None = None,
    ) -> PaperSweep:
        """Run conf/experiment/PAPER/NAME.yaml on some subjects, or else on its own images.

        A subject may come with settings that an earlier sweep found for it. `quick` holds the
        settings, beside the images' size, that `--quick` changes.
        """
        if name not in self._sweeps:
            config = self._config(name, list(cases))
            if quick and self.casting.quick:
                config |= quick
            self._sweeps[name] = PaperSweep(name, self._run(name, config), self.casting)
        return self._sweeps[name]

    def _config(
        self, name: str, cases: list[PaperImage | tuple[PaperImage, Settings]]
    ) -> dict[str, Any]:
        entry = self.casting.entry
        images = {self.casting.name(c): entry(c) for c in cases if isinstance(c, PaperImage)}
        runs = [{"images": [entry(c[0])], **c[1]} for c in cases if isinstance(c, tuple)]
        return {
            "experiment": f"{self.paper}/{name}",
            # Dozens of short sweeps: worker processes would start and compile for each.
            "cluster": "threads",
            "tracking.experiment": f"tvsweep/{self.paper}",
            "tracking.name": f"{name} (quick)" if self.casting.quick else name,
            **({"tracking.pictures": False} if self.casting.quick else {}),
            **({"images": list(images.values())} if images else {}),
            **({"runs": runs} if runs else {}),
        }

    def _run(self, name: str, config: dict[str, Any]) -> str:
        started, out = time.monotonic(), self.folder / "sweeps" / name
        with warnings.catch_warnings():
            # The command has already given the notes on the user's images, once.
            warnings.simplefilter("ignore", UserWarning)
            done = tvsweep.run((), self._overrides, out, config=config, report=False, quiet=True)
        self.solved += done.solved
        self.problems += [f"{name}: {chain}: {why}" for chain, why in done.failures.items()]
        seconds = time.monotonic() - started
        self._say(f"  {name}: {done.solved} solved, {done.reused} reused, {seconds:.1f} s")
        return done.out

    def name(self, subject: PaperImage) -> str:
        return self.casting.name(subject)

    def figure(self, number: int | str, rows: Rows, caption: str) -> None:
        """Draw the counterpart of a numbered figure or, under a name, one that the paper lacks."""
        stem = f"fig{number:02}" if isinstance(number, int) else number
        if self._only_figure is not None:
            if number != self._only_figure:
                return
            stem = f"{SINGLE}/{stem}"
        save_plate(rows, self.folder / stem, draft=self.casting.quick)
        sources = [source for row in rows for panel in row for source in panel.sources]
        plotted = [s for row in rows for p in row if callable(p.content) for s in p.sources]
        solves = [source for source in sources if isinstance(source, PaperSolve)]
        # A chain that only lends its input image has no settings to show, unless all do so.
        listed = [*solves, *plotted] or sources
        notes = [self.casting.credit(_chain(source).subject) for source in sources]
        notes += [f"At λ = {s['lam']:.3g}: {s.caveat}." for s in solves if s.caveat]
        self.figures[number] = {
            "number": number,
            "file": stem,
            "caption": " ".join([caption, *dict.fromkeys(notes)]),
            "settings": list({str(row): row for row in (s.describe() for s in listed)}.values()),
        }

    def judge(self, claim: Claim, readings: Mapping[str, Measurement]) -> None:
        self.readings[claim] = readings


def _chain(source: PaperChain | PaperSolve) -> PaperChain:
    return source.chain if isinstance(source, PaperSolve) else source
