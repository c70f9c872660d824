"""The tuned table for people, with its caption and its notes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from tvsweep._core.text import plural
from tvsweep._results.entries import CLEAN, METRICS, as_typed, assignment
from tvsweep._results.summary_text import Cell, SummaryTable, data_caveats, mean_cell, remarks
from tvsweep._results.tuned import TunedRow, TunedTable

_TIED = "†"
_NAMES = ("Degradation", "Model", "Parameters")


def tabulate_tuned(table: TunedTable, most_rows: int | None = None) -> SummaryTable:
    """Lay the tuned table out, without the columns that would be empty."""
    rows = [_cells(table, row) for row in table.rows[:most_rows]]
    titles = (
        [t for t in rows[0] if t == "Held out" or any(row[t].text for row in rows)] if rows else []
    )
    if rows and all(row.degradation == CLEAN for row in table.rows):
        titles.remove("Degradation")
    caption = [f"{table.metric.title} of each method at its best parameters and λ."]
    if globs := table.sweep.test_images:
        caption.append(
            f"Training: the mean over the images that chose them, all but {', '.join(globs)}."
        )
        caption.append("Held out: the mean over the rest, which had no part in the choice.")
    else:
        caption.append("Training: the mean over all the images, which chose them.")
        caption.append("Held out: each image at the parameters and λ that the other images choose.")
    if any(not math.isnan(row.estimate.margin) for row in table.rows):
        caption.append("± gives the 95% confidence interval across images.")
    if any(row.is_tied for row in table.rows):
        caption.append(f"{_TIED} marks those that a paired t-test cannot tell from the best.")
    notes = list(tuned_caveats(table))
    if more := len(table.rows) - len(rows):
        notes.append(f"tvsweep summary --tuned gives {plural(more, 'more row')}.")
    return SummaryTable(
        " ".join(caption),
        titles,
        sum(title in _NAMES for title in titles),
        [[row[title] if row[title].text else Cell("–") for title in titles] for row in rows],
        notes,
    )


def _cells(table: TunedTable, row: TunedRow) -> dict[str, Cell]:
    parameters = []
    if row.chosen:
        entry = row.chosen.entries[0]
        typed = as_typed([entry.chain])
        parameters = [assignment(key, entry.settings.get(key), typed) for key in row.tuned_keys]
    held_out = mean_cell(table.metric, row.estimate, row.leads)
    return {
        "Degradation": Cell(row.degradation),
        "Model": Cell(row.name),
        "Parameters": Cell(" ".join(parameters)),
        "λ": Cell(METRICS["lam"].show(row.lam)),
        "Tried": Cell(f"{len(row.candidates):,}"),
        "Training": Cell(table.metric.show(row.training_mean)),
        "Images": Cell(f"{len(row.held_out):,}"),
        "Held out": held_out._replace(interval=held_out.interval + (f" {_TIED}" * row.is_tied)),
    }


def tuned_caveats(table: TunedTable) -> Iterator[str]:
    """Sentences on what the tuned table leaves out, and on where its tuning fell short."""
    yield from data_caveats(table.summary)
    models = {row.variants[0].entries[0].metadata.model for row in table.rows}
    searches = [s for s in table.sweep.searches.values() if s["settings"]["model"] in models]
    if others := sorted({search["metric"] for search in searches} - {table.summary.name}):
        yield f"The searches optimised {' and '.join(others)}, and not {table.summary.name}."
    for search in searches:
        if len(search["trials"]) < search["wanted"]:
            yield (
                f"The search of {search['settings']['model']} has had {len(search['trials'])} of "
                f"its {search['wanted']} trials. Run it again to go on."
            )
    images: dict[str, set[str]] = {row.degradation: set() for row in table.rows}
    for row in table.rows:
        images[row.degradation].update(row.held_out)
    said: dict[str, Callable[[TunedRow], bool]] = {
        "No score is held out, for want of other images, of test images or of a shared λ": (
            lambda row: not row.held_out
        ),
        "Some images are missing, so the best is judged on those that all rows share": (
            lambda row: 0 < len(row.held_out) < len(images[row.degradation])
        ),
        "Parameters that lack some of the training images were passed over": (
            lambda row: 0 < len(row.candidates) < len(row.variants)
        ),
        "Parameters that train better were passed over, as they lack test images or saw them": (
            lambda row: row.is_best_untested
        ),
        "The images' grids differ, so curves are interpolated in log λ where they overlap": (
            lambda row: row.chosen is not None and row.chosen.is_interpolated
        ),
        "The chosen λ is at an end of the grid, and a better one may lie beyond": _is_lam_at_end,
        "A chosen parameter is the least or greatest tried, and a better one may lie beyond": (
            _is_parameter_at_end
        ),
    }
    yield from remarks(said, table.rows, tuned_name)


def tuned_name(row: TunedRow) -> str:
    return row.name if row.degradation == CLEAN else f"{row.name}, {row.degradation}"


def _is_lam_at_end(row: TunedRow) -> bool:
    lams = row.chosen.mean_curve.lams.tolist() if row.chosen else []
    return len(lams) > 1 and row.lam in (lams[0], lams[-1])


def _is_parameter_at_end(row: TunedRow) -> bool:
    for key in row.tuned_keys if row.chosen else ():
        tried = [candidate.entries[0].settings.get(key) for candidate in row.candidates]
        numbers = {x for x in tried if isinstance(x, int | float) and not isinstance(x, bool)}
        chosen = row.chosen and row.chosen.entries[0].settings.get(key)
        if len(numbers) > 2 and chosen in (min(numbers), max(numbers)):
            return True
    return False
