"""PyTorch's tensors: NumPy's view of them, and results that refuse a backward pass.

PyTorch is never imported here. Whoever holds a tensor has imported it already.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any, NoReturn

Tensor = Any

_NO_GRADIENT = (
    "tvsolve is not differentiable, and a gradient was asked for through one of its results: "
    "to treat the result as a constant, call .detach() on it, or on the tensors that you pass in"
)


def is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_host_tensor(value: Tensor) -> bool:
    return is_tensor(value) and value.device.type == "cpu"


def detached(tensor: Tensor) -> Tensor:
    """The values without their graph: if they are on the CPU, as a NumPy array in their memory."""
    torch, tensor = sys.modules["torch"], tensor.detach()
    if tensor.layout != torch.strided:
        raise ValueError("a sparse tensor cannot be solved: call .to_dense() on it")
    if tensor.dtype == torch.bfloat16:  # which NumPy lacks
        tensor = tensor.float()
    if not is_host_tensor(tensor):
        return tensor
    try:
        return tensor.resolve_conj().resolve_neg().numpy()
    except RuntimeError:  # inside torch.func's transforms, a tensor has no memory of its own
        return tensor


@cache
def _refusal() -> Any:
    """An autograd function that gives its first argument, and has no derivative."""

    def refuse(*_: object) -> NoReturn:
        raise RuntimeError(_NO_GRADIENT)

    members = {
        "forward": lambda value, *sources: value.detach(),
        "setup_context": lambda *_: None,
        "backward": refuse,
        "jvp": refuse,
    }
    base = sys.modules["torch"].autograd.Function
    return type(base)("TvsolveResult", (base,), {k: staticmethod(v) for k, v in members.items()})


def _differentiated(values: object) -> Iterator[Tensor]:
    if isinstance(values, list | tuple):
        for value in values:
            yield from _differentiated(value)
    elif is_tensor(values):
        tensor: Tensor = values
        tangent = sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent
        if tensor.requires_grad or tangent is not None:
            yield tensor


def graph_node(*arguments: object) -> Tensor | None:
    """A scalar that follows these arguments in autograd's graph, or None if none is in it.

    It is made during the call, so that the grad mode of the call counts, and not that of a later
    first look at the result.
    """
    if "torch" not in sys.modules or not (sources := list(_differentiated(arguments))):
        return None
    node = _refusal().apply(sys.modules["torch"].zeros(()), *sources)
    return node if node.requires_grad else None


def following(image: Tensor, node: Tensor | None) -> Tensor:
    """The image, as a tensor through which a backward pass toward `node` raises an error."""
    if node is None or not is_tensor(image):
        return image
    torch = sys.modules["torch"]
    with torch.inference_mode(False), torch.enable_grad():
        return _refusal().apply(image.clone() if image.is_inference() else image, node)
