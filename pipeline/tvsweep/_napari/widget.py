"""A form that runs one of tvsolve's jobs on an image layer, in a thread."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from magicgui import widgets
from napari.layers import Image
from superqt.utils import ensure_main_thread

import napari
import tvsolve
from tvsweep._core.background import begin
from tvsweep._core.errors import InputError, describe_error
from tvsweep._core.image import Geometry
from tvsweep._core.values import parse_scalar
from tvsweep._planning.single import solve_threads

_REQUIRED = inspect.Parameter.empty
_HINTS: dict[object, str] = {_REQUIRED: "required", None: "automatic"}
_FROM_THE_LAYER = ("f", "channel_axis", "axes", "spacing", "threads")
_PLACING = ("scale", "rotate", "shear", "affine", "units", "axis_labels", "rgb")
_SHADING = ("contrast_limits", "colormap", "gamma", "blending")
_SAME_SCALE = 0.01  # files round their pixel sizes
_AXES_HELP = (
    "The layer's last axes, which are solved together: yx for the slice in view, zyx for a volume. "
    "Any others are taken where their sliders stand."
)


class _Appearance(NamedTuple):
    """The way that a result is shown, taken from its image when the job starts."""

    name: str
    slider_axes: int  # those that were not solved
    placing: dict[str, object]  # the keywords of `add_image` that lay it on the image
    shading: dict[str, object]  # and those that give u the image's colours

    @classmethod
    def of(cls, layer: Image, job: str, index: Sequence[int]) -> _Appearance:
        origin = [*index, *[0] * (layer.ndim - len(index))]
        placing = {key: getattr(layer, key) for key in _PLACING}
        placing["translate"] = layer.affine.inverse(layer.data_to_world(origin))
        shading = {key: getattr(layer, key) for key in _SHADING}
        return cls(f"{job}, {layer.name}", len(index), placing, shading)


class JobsWidget(widgets.Container):
    """The jobs of `tvsolve.models()`, each with a field for every parameter of its function."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = napari_viewer
        self._jobs = {name: info for name, info in tvsolve.models().items() if info.is_job}
        self.image = widgets.create_widget(annotation=Image, name="image")
        self.axes = widgets.LineEdit(value="yx", name="axes", tooltip=_AXES_HELP)
        self.job = widgets.ComboBox(choices=list(self._jobs), value="denoise", name="job")
        self.fields = widgets.Container(name="fields", label="settings")
        self.run = widgets.PushButton(text="Run", name="run")
        self.status = widgets.TextEdit(name="status")
        self.status.read_only = True
        super().__init__(
            widgets=[self.image, self.axes, self.job, self.fields, self.run, self.status]
        )
        self.fields.margins = (0, 0, 0, 0)
        self.image.changed.connect(self._suggest_axes)
        self.job.changed.connect(self._show_fields)
        self.run.clicked.connect(self._start)
        if (active := napari_viewer.layers.selection.active) in self.image.choices:
            self.image.value = active
        self._suggest_axes()
        self._show_fields()

    def _suggest_axes(self) -> None:
        """A volume only if the layer says so: a third axis may as well be time or channels."""
        labels = self.image.value.axis_labels if self.image.value else ()
        self.axes.value = "zyx" if "".join(labels[-3:]).lower() == "zyx" else "yx"

    def _show_fields(self) -> None:
        self.job.tooltip = self._jobs[self.job.value].summary
        self.fields.clear()
        for name, default in _defaults(self.job.value).items():
            self.fields.append(field := widgets.LineEdit(name=name))
            field.native.setPlaceholderText(_HINTS.get(default, str(default)))

    def _start(self) -> None:
        try:
            solve, appearance = self._prepared()
        except InputError as error:
            self._end(error)
            return
        self.run.enabled = False
        self.status.value = f"Running {self.job.value}…"
        finish = ensure_main_thread(self._finish)
        begin(solve).add_done_callback(lambda solved: finish(appearance, solved))

    def _prepared(self) -> tuple[Callable[[], tvsolve.Result], _Appearance]:
        """The solve, which touches no widget, and the way to show its result."""
        layer, axes = self.image.value, self.axes.value.strip().lower()
        if layer is None:
            raise InputError("There is no image. Open one first.")
        if not 2 <= len(axes) <= layer.ndim:
            raise InputError(f"The axes {axes!r} do not fit {layer.name}. Write yx or zyx.")
        lead = layer.ndim - len(axes)
        if min(self._viewer.dims.displayed[-2:]) < self._viewer.dims.ndim - len(axes):
            raise InputError(f"The axes in view are not the last ones, {axes}. Roll them back.")
        pixels = layer.data[0] if layer.multiscale else layer.data
        index = [round(k) for k in layer.world_to_data(self._viewer.dims.point)[:lead]]
        if not all(0 <= k < size for k, size in zip(index, pixels.shape, strict=False)):
            raise InputError(f"The sliders stand outside {layer.name}. Move them into it.")
        options = self._settings(layer)
        options["spacing"] = _spacing(layer, axes)
        options["axes"] = axes + "c" * layer.rgb
        part = (*index, *[slice(None)] * len(axes), *[slice(3)] * layer.rgb)  # without alpha
        solve = partial(_solve, getattr(tvsolve, self.job.value), pixels, part, options)
        return solve, _Appearance.of(layer, self.job.value, index)

    def _settings(self, layer: Image) -> dict[str, object]:
        """The fields' values. The name of an image layer, as for a PSF, stands for its pixels."""
        settings: dict[str, object] = {}
        images = {each.name: each for each in self._viewer.layers if isinstance(each, Image)}
        for field in self.fields:
            text = field.value.strip()
            is_required = _defaults(self.job.value)[field.name] is _REQUIRED
            if is_required and text in images:
                pairs = zip(images[text].scale[::-1], layer.scale[::-1], strict=False)
                if not all(math.isclose(*pair, rel_tol=_SAME_SCALE) for pair in pairs):
                    raise InputError(f"{text} has another scale than {layer.name}. Resample it.")
                settings[field.name] = np.asarray(images[text].data)
            elif text:
                settings[field.name] = parse_scalar(text)
            elif is_required:
                raise InputError(f"{self.job.value} needs {field.name}. Fill it in.")
        return settings

    def _finish(self, appearance: _Appearance, solved: Future[tvsolve.Result]) -> None:
        try:
            self._add_layers(appearance, solved.result())
        except Exception as error:
            self._end(error)

    def _add_layers(self, appearance: _Appearance, result: tvsolve.Result) -> None:
        self._end(result.recipe)
        name, slider_axes, placing, shading = appearance
        u, v = (picture[(np.newaxis,) * slider_axes] for picture in (result.u, result.v))
        reach = float(np.nanmax(np.abs(v))) or 1.0
        add = partial(self._viewer.add_image, metadata={"recipe": result.recipe}, **placing)
        add(v, name=f"v: {name}", visible=False, contrast_limits=(-reach, reach))
        add(u, name=f"u: {name}", **shading)

    def _end(self, outcome: str | Exception) -> None:
        self.run.enabled = True
        if isinstance(outcome, str | ValueError):
            self.status.value = str(outcome)
        else:
            self.status.value = describe_error(outcome)


def _spacing(layer: Image, axes: str) -> list[float] | None:
    """The spacing of the layer's last axes of space: in µm if it has units, and None if unset."""
    steps = zip(axes, layer.scale[-len(axes) :], layer.units[-len(axes) :], strict=True)
    sides = [abs(float(side)) * unit for axis, side, unit in steps if axis in "zyx"]
    if all(side.check("[length]") for side in sides):
        return [side.m_as("µm") for side in sides]
    return None if all(side.m == 1 for side in sides) else [side.m for side in sides]


def _defaults(job: str) -> dict[str, object]:
    """The parameters of a job's function that the layer does not settle."""
    parameters = inspect.signature(getattr(tvsolve, job)).parameters
    return {name: p.default for name, p in parameters.items() if name not in _FROM_THE_LAYER}


def _solve(
    job: Callable[..., tvsolve.Result],
    pixels: Any,
    part: tuple[int | slice, ...],
    options: Mapping[str, object],
) -> tvsolve.Result:
    f = np.asarray(pixels[part])  # in this thread, since a lazy layer may be slow to read
    return job(f, threads=solve_threads(Geometry(f.shape)), **options)
