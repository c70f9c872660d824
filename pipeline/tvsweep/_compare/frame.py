"""A comparison as a data frame."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING

from tvsweep._compare.comparison import make_comparison
from tvsweep._compare.statistics import Difference

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("sweep", "degrade", "baseline_model", "model", "metric", *Difference._fields)


def compare(baseline: str | os.PathLike[str], *others: str | os.PathLike[str]) -> pd.DataFrame:
    """Give the paired differences between sweeps, as ``tvsweep compare`` does.

    Results are matched by the image's pixels, the degradation and the seed. Each model of another
    sweep meets the same model of the baseline, with the nearest settings; one that the baseline
    lacks meets all of its models.

    Parameters
    ----------
    baseline, *others : str or path
        The sweeps' folders or URLs.

    Returns
    -------
    pandas.DataFrame
        One row for each ``sweep``, ``degrade``, ``baseline_model``, ``model`` and ``metric``:
        ``psnr``, ``ssim`` and ``cartoon_rmse`` at the selected λ, ``best_psnr`` over all λ, and
        the whole path's ``seconds``. ``difference`` is ``mean - baseline_mean``, over so many
        ``images`` and ``pairs``. ``low`` and ``high`` bound its 95% confidence interval, across
        the images, or across the seeds of a single image; they are NaN for a single pair.

    Warns
    -----
    UserWarning
        When chains were left out, or are not wholly comparable.

    Examples
    --------
    >>> tvsweep.compare("rof", "osv").query("metric == 'psnr'")  # doctest: +SKIP
    """
    import pandas as pd

    comparison = make_comparison([baseline, *others])
    if comparison.caveats:
        warnings.warn(" ".join(comparison.caveats), stacklevel=2)
    rows = [
        (
            variant_pair.sweep,
            variant_pair.degradation,
            variant_pair.base_variant,
            variant_pair.variant,
            metric,
            *found,
        )
        for variant_pair, differences in comparison.results
        for metric, found in differences.items()
    ]
    return pd.DataFrame(rows, columns=list(_COLUMNS))
