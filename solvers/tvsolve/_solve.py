"""The public solving functions: `decompose`, `path` and `layers`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tvsolve._arrays import Array
from tvsolve._batch import Batch, continuation_class
from tvsolve._callback import Callback
from tvsolve._continuation import Continuation
from tvsolve._frame import is_batch
from tvsolve._problem import Bounds
from tvsolve._result import Result


def decompose(
    f: Array,
    model: str,
    lam: float,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    start: Result | Array | None = None,
    step: float | None = None,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    tv_weight: Array | None = None,
    bounds: Bounds | None = None,
    operator: object = None,
    shape: Sequence[int] | None = None,
    threads: int = 1,
    callback: Callback | None = None,
    **params: object,
) -> Result:
    """Split an image into a cartoon `u` and a texture or noise `v`.

    Parameters
    ----------
    f
        (H, W) or (H, W, C) unless `axes` says otherwise, in any array-API library. Integers are
        scaled by their type's largest value, and floats are used as they are. Pixels that are NaN
        or masked are missing: `u` is filled in there, and `v` is NaN. `f` is never changed.
        A DataArray's dims and spacing stand for `axes` and `spacing`, unless those are given.
        A PyTorch tensor gives tensors, but a backward pass through them raises `RuntimeError`.
    model
        A name from `models()`. `rof`, for one, minimises `TV(u) + ‖f - u‖² / (2 lam)`.
    lam
        A larger value always gives a smoother `u`.
    method
        `auto`, the fastest, or one of the papers' own: see `model_info(model).methods`.
    tol
        The relative duality gap to reach; for a model that is not convex, the relative change.
    max_iter
        Stopping here gives `converged=False` and a `ConvergenceWarning`. By default it is a
        generous limit of the method's own.
    start
        An earlier result, even for a slightly different `f`; or a guess of `u`, which helps less.
    step
        The step of a paper's method. `auto` sets its own.
    channel_axis
        The axis of the channels. Needed where it is not the last, or is longer than 4.
    axes
        A letter for each axis of `f`, in any order: `x`, `y`, `z`, `t` for time, `c` for
        channels, and `b` for a batch. So `"x"` is a signal, `"zyx"` a volume, and `"bcyx"` has
        separate images, each solved to its own certificate: see `Result.images`.
    spacing
        The distance between pixels along each spatial axis, in the same order. Only the ratios
        count, and `lam` is in pixels of the finest axis. `t` needs no number, and one that it is
        given does not count: a step in time weighs as much as one along the finest axis.
    tv_weight
        A number of at least 0 for each pixel, which multiplies the prior there. For a batch,
        one such array serves all the images, unless it has the axis `b` too.
    bounds
        The least and the greatest value that `u` may take. Either may be None.
    operator, shape
        A linear measurement A, for `rof`, `huber` and `tgv`, and the shape of `u`. Then `f` holds
        the measurements of `A @ u.ravel()`, real or complex and in any shape, and `axes`, `spacing`
        and `tv_weight` describe `u`. A is a dense or sparse matrix, or has `shape`, `matvec` and
        `rmatvec`, like the operators of SciPy and PyLops. Its adjoint is tested first.
    threads
        Threads within this solve. They help from about 512 × 512 pixels.
    callback
        It is called with a `Step` after each of the first steps, then about every 5% more, and
        after the last. The result is the same with it, but takes several times as long to come.
    **params
        The model's parameters: see `model_info(model).params`.

    Raises
    ------
    ValueError
        For a bad argument, which it names.
    NotApplicableError
        If the model cannot take such an image. It names the models that can.
    CertificateError
        If a lower bound comes out above an energy, as with a wrong formula in a plug-in.
    DivergenceError
        If the iteration blows up or turns NaN. It names the method and the step.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> edge = np.repeat([[0.0, 1.0]], 4, axis=1)
    >>> result = tvsolve.decompose(edge, "rof", 0.4, tol=1e-9)
    >>> result.u.round(3)
    array([[0.1, 0.1, 0.1, 0.1, 0.9, 0.9, 0.9, 0.9]])
    """
    measured = {"operator": operator, "shape": shape}
    params |= {name: value for name, value in measured.items() if value is not None}
    continuation = continuation_class(axes)(
        f,
        model,
        method=method,
        tol=tol,
        max_iter=max_iter,
        start=start,
        step=step,
        channel_axis=channel_axis,
        axes=axes,
        spacing=spacing,
        tv_weight=tv_weight,
        bounds=bounds,
        threads=threads,
        callback=callback,
        **params,
    )
    return continuation.solve(continuation.checked(lam))


def path(f: Array, model: str, lams: Iterable[float], **options: Any) -> Iterator[Result]:
    """Solve at each λ in the order given, lazily, each from the solutions before it.

    Parameters
    ----------
    f, model, **options
        As for `decompose`.
    lams
        A geometric sequence, such as `model_info(model).default_lams()`, is the fastest.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> [r.converged for r in tvsolve.path(np.eye(8), "rof", [0.05, 0.1])]
    [True, True]
    """
    continuation = continuation_class(options.get("axes"))(f, model, **options)
    return (continuation.solve(lam) for lam in continuation.each(lams))


def layers(f: Array, model: str, lams: Iterable[float], **options: Any) -> list[Result]:
    """Split an image into layers from coarse to fine, by splitting each texture again.

    The first result splits `f` at the largest λ, and each next one splits what the one before left
    over, at the next smaller λ. So `f` is the sum of all their `u` and of the last one's `v`, and
    of its residual, for a model that has one.

    Parameters
    ----------
    f, model, **options
        As for `decompose`, but without `blur`, `bounds` and `start`.
    lams
        In any order. Halving or quartering λ at each layer is usual.

    Examples
    --------
    >>> import numpy as np, tvsolve
    >>> coarse, fine = tvsolve.layers(np.eye(8), "rof", [0.2, 0.05])
    >>> bool(np.allclose(coarse.u + fine.u + fine.v, np.eye(8)))
    True

    References
    ----------
    Tadmor, Nezzar and Vese (2004), "A multiscale image representation using hierarchical (BV, L²)
    decompositions".
    """
    for name in ("blur", "bounds", "start"):
        if options.get(name) is not None:
            raise ValueError(f"layers takes no {name}, as only its first layer is an image")
    if is_batch(options.get("axes")):
        batch, lams = Batch(f, options), list(lams) if isinstance(lams, Iterator) else lams
        return [batch.joined(layer) for layer in zip(*batch.map(layers, model, lams), strict=True)]
    continuation = Continuation(f, model, **options)
    if continuation.measurement:
        raise ValueError("layers takes no operator: reconstruct u first, and then split that")
    if continuation.problem.bounds != (None, None):
        raise ValueError(f"{model} cannot split a texture, which has both signs: use rof")
    results: list[Result] = []
    for lam in sorted(continuation.each(lams), reverse=True):
        if results:
            continuation = continuation.on(results[-1]._removed())
            continuation.callback = options.get("callback")
        results.append(continuation.solve(lam))
    if not results:
        raise ValueError("lams is empty: give one for each layer")
    return results
