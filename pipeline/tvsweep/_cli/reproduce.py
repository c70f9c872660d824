"""`tvsweep reproduce`. Papers are entry points, since they import this package."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple, Protocol

from tvsweep._core.errors import InputError, suggestion

_GROUP = "tvsweep.papers"
_SMALLEST_SIDE = 16
_LARGE_PIXELS = 1024 * 1024

_EPILOG = """\
papers (by default all): {papers}

--image FILE replaces every photograph that it can; --image ROLE=FILE replaces one, and may be
repeated. Roles: barbara, lena, dollar, fingerprint, colour1, colour2, colour3.

cluster and tracking overrides apply to every sweep, and image overrides to your files:
  cluster=slurm  tracking=none  image.max_size=512

Running the same command again solves only what is missing, and draws again.

examples:
  tvsweep reproduce duval2008 --figure 7
  tvsweep reproduce aujol2006 weiss2006 --image barbara=barbara.png"""


class PaperEntryPoint(Protocol):
    """The interface of a paper that `reproduce` finds through an entry point."""

    citation: str
    figures: int
    roles: Mapping[str, bool]  # each photograph that a file can replace: is it in colour?

    def reproduce(self, out: str, **options: object) -> Mapping[str, Any]:
        """Run it. Returns `claims` (each a `statement` and a `verdict`), `problems` and `page`."""

    def draw(self, out: str, number: int, **options: object) -> Mapping[str, Any]:
        """Draw one figure. Returns `problems` and, if it could, the `path` and the `caption`."""


class _File(NamedTuple):
    entry: dict[str, Any]  # as in a config's `images:`
    channels: int


def add_reproduce_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG.format(papers=", ".join(_installed()))
    parser.add_argument("words", nargs="*", metavar="PAPER|OVERRIDE", help="see below")
    parser.add_argument(
        "--figure", type=int, metavar="N", help="draw only this figure of one paper"
    )
    parser.add_argument("--quick", action="store_true", help="use tiny images, to try it out")
    parser.add_argument(
        "--image",
        action="append",
        default=[],
        metavar="[ROLE=]FILE",
        help="use this image in the place of the stand-ins for the papers' photographs",
    )
    parser.add_argument(
        "--out", metavar="DIR", help="a folder (default: papers, or papers-quick with --quick)"
    )


def reproduce_command(args: argparse.Namespace) -> int:
    from tvsweep._planning import make_plan

    names, overrides, reading = _sort_words(args.words)
    papers = _load(names)
    if args.figure is not None:
        _check_figure(args.figure, papers)
    make_plan("square:8", overrides)  # refuses a bad override before anything is written
    if reading and not args.image:
        raise InputError(f"{reading[0]} applies to your own images. Give one with --image.")
    files = _read_files(args.image, reading, papers, quick=args.quick)
    casts = _cast(files, papers)
    out, say = args.out or ("papers-quick" if args.quick else "papers"), partial(print, flush=True)
    failed = False
    for name, paper in papers.items():
        say(f"{name}: {paper.citation}")
        options = {"quick": args.quick, "images": casts[name], "overrides": overrides, "say": say}
        if args.figure is not None:
            drawn = paper.draw(out, args.figure, **options)
            lines = [f"FAILED {text}" for text in drawn["problems"]]
            lines += [drawn["caption"], f"Figure: {drawn['path']}"] if "path" in drawn else []
            say(*lines, sep="\n")
            return 1 if drawn["problems"] else 0
        findings = paper.reproduce(out, **options)
        lines = [f"  {claim['verdict']:<15}{claim['statement']}" for claim in findings["claims"]]
        say("", *lines, *(f"  FAILED {text}" for text in findings["problems"]), "", sep="\n")
        failed |= bool(findings["problems"])
    if args.quick:
        say("A quick run's images are too small for its verdicts to count.")
    say(f"Figures, settings and verdicts: {findings['page']}")
    return int(failed)


def _check_figure(number: int, papers: Mapping[str, PaperEntryPoint]) -> None:
    (name, paper), *others = papers.items()
    if others:
        raise InputError(f"--figure needs one paper, as in: tvsweep reproduce {name} --figure 1")
    if not hasattr(paper, "draw"):
        raise InputError(f"{name} cannot draw one figure alone. Leave out --figure.")
    if not 1 <= number <= paper.figures:
        raise InputError(f"{name} has no Figure {number}. Choose from 1 to {paper.figures}.")


def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in sorted(entry_points(group=_GROUP), key=lambda p: p.name)}


def _sort_words(words: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Sort words into papers, overrides of every sweep, and those for reading the user's images."""
    names, overrides, reading = [], [], []
    for word in words:
        section = re.split(r"[.=]", word.lstrip("+").lower())[0]
        if "=" not in word:
            names.append(word)
        elif section in ("cluster", "tracking"):
            overrides.append(word)
        elif section == "image":
            reading.append(word)
        else:
            raise InputError(
                f"{word} would change the experiments, and reproduce takes only cluster, tracking "
                "and image overrides.\nUse `tvsweep run experiment=PAPER/NAME` to vary one."
            )
    return names, overrides, reading


def _load(names: Sequence[str]) -> dict[str, PaperEntryPoint]:
    installed = _installed()
    if not installed:
        raise InputError("No papers are installed. Install tvsweep again, with pip.")
    spellings = {re.sub(r"[\W_]", "", name): name for name in installed}
    papers = {}
    for word in names or installed:
        name = spellings.get(re.sub(r"[\W_]", "", word.lower()))
        if name is None:
            is_image = re.search(r"\.\w{3,4}$", word)
            remedy = "Give an image with --image." if is_image else suggestion(word, installed)
            raise InputError(f"There is no paper {word!r}. {remedy}")
        papers[name] = installed[name].load()
    return papers


def _read_files(
    arguments: Sequence[str],
    reading: Sequence[str],
    papers: Mapping[str, PaperEntryPoint],
    *,
    quick: bool,
) -> dict[str | None, _File]:
    """The files of --image by their role. The one that has none is under None."""
    from tvsweep._config.files import exists

    roles = {role for paper in papers.values() for role in paper.roles}
    files: dict[str | None, _File] = {}
    for argument in arguments:
        named = None if exists(argument) else re.fullmatch(r"(\w+)=(.+)", argument)
        role, path = (named[1].lower(), named[2]) if named else (None, argument)
        if role and role not in roles:
            raise InputError(f"No photograph here has the role {role}. {suggestion(role, roles)}")
        if role in files:
            raise InputError(
                f"--image is given twice for {role or 'every photograph'}.\n"
                f"Write --image ROLE=FILE, once for each of: {', '.join(sorted(roles))}."
            )
        file = _read_file(path, reading, quick=quick)
        if any(other.entry["name"] == file.entry["name"] for other in files.values()):
            file.entry["name"] += f" ({role or 'others'})"
        files[role] = file
    return files


def _read_file(path: str, reading: Sequence[str], *, quick: bool) -> _File:
    from tvsweep._config.resolve import image_settings
    from tvsweep._planning import make_plan

    plan = make_plan([path], reading)
    if len(plan.chains) > 1:
        raise InputError(f"{path} gives {len(plan.chains)} images, and --image takes one.")
    image = plan.chains[0].image
    height, width, channels = (*image.geometry.shape, 1)[:3]
    if min(height, width) < _SMALLEST_SIDE or channels not in (1, 3):
        raise InputError(
            f"{path} is {height} × {width} × {channels}.\n"
            f"Give a grey or RGB image of at least {_SMALLEST_SIDE} × {_SMALLEST_SIDE} pixels."
        )
    notes = list(plan.warnings)
    if height * width > _LARGE_PIXELS and not quick:
        notes.append(f"{path} is {height} × {width}, which may take hours. Try image.max_size=512.")
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    source = image.provenance["source"]
    options = image_settings(reading)
    return _File({"path": source, "name": re.split(r"[/\\]", source)[-1], **options}, channels)


def _cast(
    files: Mapping[str | None, _File], papers: Mapping[str, PaperEntryPoint]
) -> dict[str, dict[str, dict[str, object]]]:
    """The image for each role of each paper. A grey file cannot take a colour role."""
    casts: dict[str, dict[str, dict[str, object]]] = {name: {} for name in papers}
    kept = set()
    for name, paper in papers.items():
        for role, colour in paper.roles.items():
            file = files.get(role) or files.get(None)
            if file and colour and file.channels == 1:
                kept.add(name)
            elif file:
                casts[name][role] = file.entry
    used = [entry for cast in casts.values() for entry in cast.values()]
    for file in files.values():
        if file.entry not in used:
            cause = "is grey, and colour is needed" if kept else "has no role left to play"
            raise InputError(f"{file.entry['name']} {cause}. Give another image, or other papers.")
    if kept:
        listed = " and ".join(sorted(kept))
        print(f"warning: The image is grey, so the stand-ins stay in {listed}.", file=sys.stderr)
    return casts
