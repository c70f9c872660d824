"""A finished sweep, read as chains and solves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import tvsolve
import tvsweep
from tvpapers._claims import Measurement
from tvpapers._subjects import Casting, PaperImage


class MissingError(LookupError):
    """A solve that a figure or a claim needs is not in the store, as its chain failed."""


class PaperSweep:
    """The chains of the latest plan. The store may hold others, from earlier images."""

    def __init__(self, name: str, out: str, casting: Casting) -> None:
        self.name, self.casting = name, casting
        self.tree = tvsweep.open(out)
        stored = self.tree["chains"].children
        self._data = [stored[n].to_dataset() for n in self.tree.attrs["planned"] if n in stored]

    def chains(
        self, subject: PaperImage, model: str | None = None, **wanted: Any
    ) -> list[PaperChain]:
        """The subject's chains whose settings, by the last word of their keys, are as wanted."""
        wanted |= {"image": self.casting.name(subject)} | ({"model": model} if model else {})
        chains = (PaperChain(self, subject, data) for data in self._data if data.sizes["lam"])
        found = [c for c in chains if all(_same(c.settings.get(k), v) for k, v in wanted.items())]
        if not found:
            raise MissingError(f"{self.name} has no solve with {_listed(wanted)}")
        return found

    def chain(self, subject: PaperImage, model: str | None = None, **wanted: Any) -> PaperChain:
        (only,) = self.chains(subject, model, **wanted)
        return only

    def best(self, subject: PaperImage, model: str, **wanted: Any) -> PaperSolve:
        """The solve of highest PSNR among the choices of several chains."""
        choices = (chain.chosen() for chain in self.chains(subject, model, **wanted))
        return max(choices, key=lambda solve: solve["psnr"])


@dataclass(frozen=True, eq=False)
class PaperChain:
    sweep: PaperSweep
    subject: PaperImage
    data: xr.Dataset

    def __getitem__(self, metric: str) -> np.ndarray:
        return self.data[metric].values

    @cached_property
    def settings(self) -> dict[str, Any]:
        attrs = self.data.attrs
        labels = {key.rpartition(".")[2]: value for key, value in attrs["labels"].items()}
        return labels | {key: attrs[key] for key in ("image", "degrade", "model", "method", "seed")}

    @cached_property
    def f(self) -> np.ndarray:
        return self["f"]

    @cached_property
    def clean(self) -> np.ndarray:
        return self._source["f"].values

    @cached_property
    def cartoon(self) -> np.ndarray:
        return self._source["cartoon"].values

    @property
    def _source(self) -> Any:
        return self.sweep.tree["inputs"][self.data.attrs["source"]]

    def at(self, lam: float) -> PaperSolve:
        index = int(np.abs(self["lam"] - lam).argmin())
        if not math.isclose(self["lam"][index], lam, rel_tol=1e-3):
            raise MissingError(f"{self.sweep.name} has no solve at λ = {lam:.4g}")
        return PaperSolve(self, index)

    def only(self) -> PaperSolve:
        """The solve of a chain that has one λ."""
        return PaperSolve(self, -1)

    def chosen(self, fallback: float | None = None) -> PaperSolve:
        """The rule's choice. Where it has none, the λ nearest to `fallback`, marked as such."""
        selection = self.data.attrs["selection"]
        picked = np.flatnonzero(self["selected"])
        reason = selection["reason"] if selection else "the chain failed"
        if picked.size:
            index = int(picked[0])
            is_best = selection["rule"] == "psnr"
            return self.best_at(index, reason) if is_best else PaperSolve(self, index, reason)
        if fallback is None:
            raise MissingError(f"{self.sweep.name}, {self.settings['image']}: {reason}")
        return self._fall_back(fallback, reason)

    def settled(self, fallback: float) -> PaperSolve:
        """Where the correlation settles. Unlike the sweep's rule, this reads that curve alone."""
        found = tvsolve.Rule("corr_jump").select({"lam": self["lam"], "corr": self["corr"]})
        if found.index is None:
            return self._fall_back(fallback, found.reason)
        return PaperSolve(self, found.index, found.reason)

    def _fall_back(self, lam: float, reason: str) -> PaperSolve:
        index = int(np.abs(np.log(self["lam"] / lam)).argmin())
        return PaperSolve(
            self, index, f"a fallback, as {reason}", "a fallback, as the rule chose no λ"
        )

    def least(self, metric: str) -> PaperSolve:
        return self.best_at(int(self[metric].argmin()), f"the least {metric} on this grid")

    def best_at(self, index: int, reason: str) -> PaperSolve:
        """An optimum on the grid. At either end, the true one may lie beyond."""
        at_end = index in (0, self.data.sizes["lam"] - 1)
        return PaperSolve(self, index, reason, "best λ at an end of the grid" if at_end else None)

    def describe(self) -> dict[str, str]:
        """The chain's row in a figure's settings."""
        attrs, lams, labels = self.data.attrs, self["lam"], self.data.attrs["labels"]
        defaults = tvsolve.model_info(attrs["model"]).params
        changed = {
            key: labels.get(f"model.{key}", value)
            for key, value in attrs["params"].items()
            if value != defaults[key]
        }
        noise = {key: labels[f"degrade.{key}"] for key in attrs["degrade_params"]}
        step = {"step": attrs["step"]} if attrs["step"] else {}
        return {
            "sweep": self.sweep.name,
            "image": f"{attrs['image']}, {' × '.join(map(str, self.data['f'].shape[:2]))}",
            "degradation": _with(attrs["degrade"], noise),
            "model": _with(attrs["model"], changed),
            "method": _with(attrs["method"], step),
            "λ": f"{len(lams)} values from {lams[0]:.3g} to {lams[-1]:.3g}",
            "steps": f"{int(self['iterations'].sum()):,}",
            "gap": _gap(self["gap"].max(), self["converged"].all()),
        }


@dataclass(frozen=True, eq=False)
class PaperSolve:
    chain: PaperChain
    index: int
    reason: str = ""
    caveat: str | None = None  # why its λ may not be the one that was meant

    def __getitem__(self, metric: str) -> float:
        return float(self.chain[metric][self.index])

    def picture(self, part: str) -> np.ndarray:
        return self.chain.data[part].isel(lam=self.index).values

    @cached_property
    def u(self) -> np.ndarray:
        return self.picture("u")

    @cached_property
    def v(self) -> np.ndarray:
        return self.picture("v")

    def history(self, name: str) -> np.ndarray:
        recorded = np.isfinite(self.picture("history_iteration"))
        return self.picture(f"history_{name}")[recorded]

    @property
    def doubt(self) -> str | None:
        return self.caveat or (None if self["converged"] else "a solve did not converge")

    def describe(self) -> dict[str, str]:
        return self.chain.describe() | {
            "λ": f"{self['lam']:.4g}" + (f": {self.reason}" if self.reason else ""),
            "steps": f"{int(self['iterations']):,}",
            "gap": _gap(self["gap"], self["converged"]),
        }


def reading(value: float, *resting_on: PaperSolve) -> Measurement:
    """A value that is only as good as the solves that it rests on."""
    return Measurement(float(value), next((s.doubt for s in resting_on if s.doubt), None))


def _same(have: Any, wanted: Any) -> bool:
    if isinstance(wanted, float) and isinstance(have, int | float):
        return math.isclose(have, wanted, rel_tol=1e-6)
    return bool(have == wanted)


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in settings.items()
    )


def _with(name: str, settings: dict[str, Any]) -> str:
    return f"{name} ({_listed(settings)})" if settings else name


def _gap(gap: float, converged: Any) -> str:
    text = "no certificate" if math.isnan(gap) else f"{gap:.1e}"
    return text if converged else f"{text}, at the step limit"
