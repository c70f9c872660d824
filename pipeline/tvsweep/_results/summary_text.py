"""A summary as a table for people: in plain text, Markdown or LaTeX. The report has it too."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from tvsweep._core.metadata import MANUAL, QUALITY
from tvsweep._core.text import aligned, plural
from tvsweep._results.entries import CLEAN, METRICS, Entry, MetricFormat
from tvsweep._results.summary import Estimate, Summary, SummaryRow, shared_means

_TITLES = {
    "degradation": "Degradation",
    "variant": "Model",
    "images": "Images",
    "rule": "Rule",
    "plain": "Plain",
    "lam_selected": "Median λ",
    "selected": "Selected",
    "best": "Best",
    "lam_shared": "Shared λ",
    "shared": "Shared",
    "held_out": "Held out",
}
_MEANINGS = {
    "plain": "Plain: the reconstruction from the same measurements without a model.",
    "selected": "Selected: each image at the λ that {} selected.",
    "best": "Best: each at its own best λ.",
    "shared": "Shared: all at the one λ with the best mean.",
    "held_out": "Held out: each at the λ that is best for the others.",
}
_ROWS_NAMED, _DEGRADATIONS_NAMED, _MEANS_NAMED = 3, 6, 12
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, LaTeX would take these for its arguments.
    "[": "{[}",
    "*": "{*}",
    "λ": r"$\lambda$",
    "±": r"$\pm$",
    "†": r"$\dagger$",
    "∞": r"$\infty$",
    "‖": r"$\|$",
    "₂": "$_2$",
    "…": r"\dots{}",
    "–": "--",
}
_Row = TypeVar("_Row")


class Cell(NamedTuple):
    text: str
    interval: str = ""  # with its leading space
    is_best: bool = False


class SummaryTable(NamedTuple):
    caption: str
    titles: list[str]
    names: int  # so many columns hold names, and the rest numbers
    rows: list[list[Cell]]
    notes: list[str]

    @property
    def marked(self) -> str:
        """The meaning of its marks, or nothing if it has none."""
        if not any(cell.is_best for row in self.rows for cell in row):
            return ""
        by_degradation = _TITLES["degradation"] in self.titles
        return "the best model for its degradation" if by_degradation else "the best model"


def tabulate(summary: Summary, most_rows: int | None = None) -> SummaryTable:
    """Lay a summary out as a table, without the columns that would be empty."""
    # A row that this metric does not apply to is only counted in the notes.
    listed = [r for r in summary.rows if r.images or [*r.left_out] != [f"without {summary.name}"]]
    rows = [_cells(summary, row) for row in listed[:most_rows]]
    columns = [key for key in _TITLES if any(row[key].text for row in rows)]
    if all(row.degradation == CLEAN for row in listed):
        columns.remove("degradation")
    rules = sorted({row.rules for row in listed} - {""})
    if "rule" in columns and (len(rules) < 2 or "selected" not in columns):
        columns.remove("rule")
    meanings = _MEANINGS | {"selected": _meaning_of_selected(listed, rules)}
    has_intervals = any(cell.interval for row in rows for cell in row.values())
    caption = [
        f"{summary.metric.title}: the mean over the images"
        + (", ± its 95% confidence interval." if has_intervals else "."),
        *(meaning for way, meaning in meanings.items() if way in columns),
    ]
    notes = list(caveats(summary))
    methods = [(row.degradation, row.entries[0].metadata.code_key) for row in listed]
    if "held_out" in columns and len(set(methods)) < len(methods):
        notes.append(
            "Only λ is held out here, so the best of a model's rows flatters it. "
            "tvsweep summary --tuned holds its parameters out too."
        )
    if more := len(listed) - len(rows):
        notes.append(f"tvsweep summary gives {plural(more, 'more row')}.")
    return SummaryTable(
        " ".join(caption),
        [_TITLES[key] for key in columns],
        columns.index("variant") + 1,
        [[row[key] if row[key].text else Cell("–") for key in columns] for row in rows],
        notes,
    )


def _meaning_of_selected(rows: Sequence[SummaryRow], rules: Sequence[str]) -> str:
    """Say which rule chose, and whether it looked at the clean image."""
    is_one = len(rules) == 1 and "," not in rules[0] and rules[0] != MANUAL
    sentences = [_MEANINGS["selected"].format(f"the rule {rules[0]}" if is_one else "its rule")]
    entries = [entry for row in rows for entry in row.entries]
    if len({entry.rule for entry in entries} - {""}) > 1:
        sentences.append("The rules differ, so Selected compares them as well as the models.")
    if count := sum(entry.rule == MANUAL for entry in entries):
        sentences.append(f"In {plural(count, 'chain')}, λ was chosen by eye.")
    if peeking := sorted({entry.rule for entry in entries if _sees_truth(entry)}):
        sentences.append(
            f"The rule {' and the rule '.join(peeking)} had the clean image, "
            "so Selected is not what one gets without it."
        )
    return " ".join(sentences)


def _sees_truth(entry: Entry) -> bool:
    metric = entry.metadata.rule.get("metric") if entry.rule == "best" else entry.rule
    is_given_clean = metric in entry.metadata.user_metrics and entry.has("psnr")
    return metric in (*QUALITY, "cartoon_rmse") or is_given_clean


def _on_shared_images(summary: Summary) -> Iterator[str]:
    """The means over the images that all rivals have, where some row or column lacks others."""
    for degradation, rivals in list(summary.rivals.items())[:_DEGRADATIONS_NAMED]:
        for way in ("selected", "best"):
            count, means = shared_means(rivals, way)
            if means and any(row.images > count for row in rivals if row.scores[way]):
                shown = [f"{name} {summary.metric.show(mean)}" for name, mean in means.items()]
                under = "" if len(summary.rivals) == 1 else f" under {degradation}"
                yield (
                    f"On the {plural(count, 'image')} that these share{under}, "
                    f"{_TITLES[way]} is: {'; '.join(shown[:_MEANS_NAMED])}."
                )


def data_caveats(summary: Summary) -> Iterator[str]:
    """Sentences on the chains that are left out, or that have not converged."""
    rows = summary.rows
    if left_out := sum((row.left_out for row in rows), Counter[str]()):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        yield f"Left out: {plural(left_out.total(), 'chain')} ({reasons})."
    if unconverged := sum(entry.unconverged > 0 for row in rows for entry in row.entries):
        yield f"Unconverged solves are included, in {plural(unconverged, 'chain')}."


def caveats(summary: Summary) -> Iterator[str]:
    """Sentences on what the means leave out or hide."""
    rows = summary.rows
    yield from data_caveats(summary)
    if unselected := sum(row.unselected for row in rows):
        yield (
            f"No λ is selected in {plural(unselected, 'chain')}. "
            "Selected has a mean only where all of a row's images have one."
        )
    if not all(row.has_rivals_images for row in rows):
        yield "Rows differ in their images, so the best is judged on those that they share."
    yield from _on_shared_images(summary)
    said: dict[str, Callable[[SummaryRow], bool]] = {
        "The images' grids differ, so curves are interpolated in log λ where they overlap": (
            lambda row: row.is_interpolated
        ),
        "The images' grids do not overlap, so no λ is shared": (
            lambda row: row.images > 0 and not len(row.mean_curve.lams)
        ),
        "The shared λ is at an end of the grid, and a better one may lie beyond": (
            lambda row: row.is_shared_at_end
        ),
    }
    yield from remarks(said, rows, row_name)


def remarks(
    said: Mapping[str, Callable[[_Row], bool]], rows: Sequence[_Row], name: Callable[[_Row], str]
) -> Iterator[str]:
    """Each remark that applies to some rows, with their names."""
    for remark, applies in said.items():
        if names := [name(row) for row in rows if applies(row)]:
            more = f"; and {len(names) - _ROWS_NAMED:,} more" if names[_ROWS_NAMED:] else ""
            yield f"{remark}: {'; '.join(names[:_ROWS_NAMED])}{more}."


def row_name(row: SummaryRow) -> str:
    return row.variant if row.degradation == CLEAN else f"{row.variant}, {row.degradation}"


def as_text(table: SummaryTable) -> str:
    rows = [[f"{c.text}{c.interval}{' *' if c.is_best else ''}" for c in row] for row in table.rows]
    legend = [f"* marks {table.marked}."] if table.marked else []
    caption = table.caption.replace(". ", ".\n  ")
    return "\n".join([caption, *aligned([table.titles, *rows]), *legend, *table.notes])


def as_markdown(table: SummaryTable) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)

    rules = ["---" if i < table.names else "---:" for i in range(len(table.titles))]
    rows = [table.titles, rules, *_marked_up(table, escape, "**{}**")]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", escape(_prose(table))])


def as_latex(table: SummaryTable) -> str:
    """A float, which shrinks if it is wider than the text."""

    def escape(text: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in text)

    rows = [list(map(escape, table.titles)), *_marked_up(table, escape, r"\textbf{{{}}}")]
    header, *body = (rf"    {' & '.join(row)} \\" for row in rows)
    alignment = "l" * table.names + "r" * (len(table.titles) - table.names)
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,graphicx}",
            r"\begin{table}",
            r"  \centering\small\setlength{\tabcolsep}{4pt}",
            rf"  \caption{{{escape(_prose(table))}}}\smallskip",
            r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"  \begin{{tabular}}{{{alignment}}}",
            r"    \toprule",
            header,
            r"    \midrule",
            *body,
            r"    \bottomrule",
            r"  \end{tabular}}",
            r"\end{table}",
        ]
    )


def _cells(summary: Summary, row: SummaryRow) -> dict[str, Cell]:
    cells = {
        "degradation": Cell(row.degradation),
        "variant": Cell(row.variant),
        "images": Cell(f"{row.images:,}"),
        "rule": Cell(row.rules),
        "plain": mean_cell(summary.metric, row.estimate("plain"), False),
        "lam_selected": Cell(METRICS["lam"].show(row.lam_selected)),
        "lam_shared": Cell(METRICS["lam"].show(row.lam_shared)),
    }
    for way in row.scores:
        cells[way] = mean_cell(summary.metric, row.estimate(way), way in row.leads)
    if 0 < (count := len(row.scores["selected"])) < row.images:
        cells["selected"] = Cell(f"({count:,} of {row.images:,})")
    return cells


def mean_cell(metric: MetricFormat, estimate: Estimate, is_best: bool) -> Cell:
    mean, margin = estimate
    # Beyond two digits, the width of an interval is noise.
    width = metric.show(margin) if metric.style.endswith("f") else f"{margin:.2g}"
    return Cell(metric.show(mean), "" if math.isnan(margin) else f" ± {width}", is_best)


def _marked_up(table: SummaryTable, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    return [
        [(bold if c.is_best else "{}").format(escape(c.text)) + escape(c.interval) for c in row]
        for row in table.rows
    ]


def _prose(table: SummaryTable) -> str:
    legend = [f"Bold marks {table.marked}."] if table.marked else []
    return " ".join([table.caption, *legend, *table.notes])
