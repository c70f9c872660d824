"""A saved view for MLflow's interface, which by default shows none of a chain's values.

Its form is the interface's own and undocumented. A version that does not know it ignores the tag.
"""

import json
import time

VIEW = "tvsweep"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"

_SECTION = "Step is λ × 1,000,000; for convergence, it is the iteration"
_PARAMS = ("image", "model", "degrade", "select")
_METRICS = ("selected_lam", "selected_psnr", "best_psnr", "total_seconds", "unconverged")


def _chart(metric: str, y_scale: str = "linear") -> dict[str, object]:
    return {
        "uuid": f"{VIEW}-{metric}",
        "type": "LINE",
        "metricKey": metric,
        "metricSectionId": VIEW,
        "xAxisKey": "step",
        "xAxisScaleType": "log",
        "scaleType": y_scale,
        "lineSmoothness": 0,
        "isGenerated": False,
        "deleted": False,
    }


def experiment_tags() -> dict[str, str]:
    state = {
        # Sorted by anything but time, the chains are one flat list, not folded under their sweeps.
        "orderByKey": "params.`image`",
        "orderByAsc": True,
        "searchFilter": "params.model LIKE '%'",
        "selectedColumns": [
            *(f"params.`{name}`" for name in _PARAMS),
            *(f"metrics.`{name}`" for name in _METRICS),
            "tags.`sweep`",
        ],
        "compareRunSections": [
            {"uuid": VIEW, "name": _SECTION, "display": True, "isReordered": True}
        ],
        "compareRunCharts": [
            _chart("corr"),
            _chart("psnr"),
            _chart("convergence_gap", "log"),
        ],
    }
    view = {"name": "Chains", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    # The kind opens the experiment on its runs, not on the tools for language models.
    return {"mlflow.experimentKind": "custom_model_development", VIEW_TAG: json.dumps(view)}
