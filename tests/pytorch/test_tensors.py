"""Real PyTorch tensors in and out of tvsolve."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import tvsolve
from tvsolve._arrays import as_float

Y, X = np.mgrid[:48, :48]
F = (np.hypot(Y - 24, X - 24) < 12) / 2 + np.random.default_rng(0).normal(0.25, 0.05, (48, 48))
F = F.astype(np.float32)
CALLS = {
    "decompose": lambda f, **layout: tvsolve.decompose(f, "rof", 0.1, **layout),
    "blurred": lambda f, **layout: tvsolve.decompose(
        f, "rof", 0.02, blur="gaussian:1", border="open", **layout
    ),
    "path": lambda f, **layout: list(tvsolve.path(f, "tv_l1", [0.5, 0.7], **layout))[-1],
    "layers": lambda f, **layout: tvsolve.layers(f, "rof", [0.2, 0.05], **layout)[-1],
    "choose": lambda f, **layout: tvsolve.choose(f, "rof", "sure", **layout).result,
    "cartoon": tvsolve.cartoon,
    "denoise": tvsolve.denoise,
    "deblur": lambda f, **layout: tvsolve.deblur(f, "gaussian:1", **layout),
    "destripe": tvsolve.destripe,
}


def leaf(values):
    return torch.tensor(values, requires_grad=True)


def refuses(image, source):
    """Both kinds of backward pass raise, although the loss reaches `source` in another way too."""
    loss = image.square().sum() + source.sum().real
    with pytest.raises(RuntimeError, match=r"\.detach\(\)"):
        torch.autograd.grad(loss, source, retain_graph=True)
    with pytest.raises(RuntimeError, match=r"\.detach\(\)"):
        loss.backward()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_tensor_gives_numpys_result_and_no_gradient(call):
    f, expected = leaf(F), call(F)
    for result, wanted in ((call(f), expected.u), (call(f[None], axes="byx"), expected.u[None])):
        np.testing.assert_array_equal(result.u.detach().numpy(), wanted)
        for image in (result.u, result.v, result.residual, *(r.u for r in result.images)):
            refuses(image, f)
    assert not call(f.detach()).u.requires_grad


@pytest.mark.parametrize(
    ("value", "call"),
    [
        (np.ones_like(F), lambda f, x: tvsolve.decompose(f, "rof", 0.1, tv_weight=x).u),
        (F, lambda f, x: tvsolve.decompose(f, "rof", 0.1, start=x).u),
        (F, lambda f, x: tvsolve.decompose(f, "rof", 0.1, start=CALLS["decompose"](x)).u),
        (np.ones((3, 3)) / 9, lambda f, x: tvsolve.decompose(f, "rof", 0.1, blur=x).u),
        (np.ones((3, 3)) / 9, lambda f, x: tvsolve.deblur(f, x).u),
        (np.ones((3, 3)) / 9, lambda f, x: tvsolve.blur(f, x)),
        (F, lambda f, x: tvsolve.blur(x, "gaussian:1")),
        (0.1, lambda f, x: tvsolve.decompose(f, "rof", x).u),
        (0.1, lambda f, x: tvsolve.decompose(f[None], "rof", x, axes="byx").u),
        (0.1, lambda f, x: tvsolve.decompose(f, "huber", 0.1, epsilon=x).u),
        (0.1, lambda f, x: tvsolve.decompose(f, "rof", 0.1, bounds=(x, None)).u),
        ([0.1, 0.2], lambda f, x: next(tvsolve.path(f, "rof", x)).u),
        (0.05, lambda f, x: tvsolve.denoise(f, x).u),
        (1.0, lambda f, x: tvsolve.denoise(f, strength=x).u),
    ],
)
def test_no_argument_gets_a_wrong_gradient(value, call):
    refuses(call(torch.tensor(F), source := leaf(value)), source)


def test_a_detached_result_is_a_constant():
    f = leaf(F)
    u = tvsolve.decompose(f, "rof", 0.1).u.clamp_(0, 1).detach()
    ((f - u).square().sum() / 2).backward()
    torch.testing.assert_close(f.grad, f.detach() - u)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("axes", ["cyx", "byx"])
def test_the_grad_mode_of_the_call_counts(mode, axes):
    f = leaf(F[None])
    tracked = tvsolve.decompose(f, "rof", 0.1, axes=axes)
    with mode():
        untracked = tvsolve.decompose(f, "rof", 0.1, axes=axes)
        assert tracked.u.mean() > 0
    refuses(tracked.u, f)
    assert not untracked.u.requires_grad


def test_functional_and_forward_derivatives_are_refused():
    def loss(f):
        return (f * tvsolve.decompose(f, "rof", 0.1).u).sum()

    f = torch.tensor(F[:8, :8])
    with pytest.raises(RuntimeError, match=r"\.detach\(\)"):
        torch.func.grad(loss)(f)
    with pytest.raises(RuntimeError, match=r"\.detach\(\)"):
        torch.func.jvp(loss, (f,), (f,))


def test_a_tensor_is_read_in_place_and_solved_as_numpys():
    f = torch.tensor(F).T
    assert np.shares_memory(as_float(f, "f"), f.numpy())
    result = tvsolve.decompose(f, "rof", 0.1)
    assert isinstance(result._parts.u, np.ndarray)  # only those take the compiled path
    np.testing.assert_array_equal(f, F.T)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (torch.float64, torch.float64),
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float32),
        (torch.uint8, torch.float32),
    ],
)
def test_number_types(given, returned):
    f = torch.tensor(F * 200).to(given)
    result, job = tvsolve.decompose(f, "rof", 0.1), tvsolve.denoise(f)
    assert result.u.dtype == job.u.dtype == returned
    scale = 255 if given == torch.uint8 else 1
    torch.testing.assert_close(result.u + result.v, f.to(returned) / scale)
    torch.testing.assert_close(job.u + job.v, f.to(returned))


def test_a_batch_with_weights_in_a_loop():
    f, weight = torch.tensor(np.stack([F, F.T])[:, None]), torch.ones(2, 1, 48, 48)
    weight[1] = 2
    first = tvsolve.decompose(f, "rof", 0.1, axes="bcyx", tv_weight=weight)
    again = tvsolve.decompose(f + 1e-4, "rof", 0.1, axes="bcyx", tv_weight=weight, start=first)
    assert again.u.shape == f.shape and again.iterations < first.iterations
    np.testing.assert_allclose(again.u[1, 0], tvsolve.decompose(F.T, "rof", 0.2).u, atol=5e-3)


def test_torch_is_not_imported_for_an_array():
    code = "import sys, tvsolve; tvsolve.decompose([[0., 1.]], 'rof', 0.1).u; "
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules"], check=True)


def test_the_loop_in_the_manual_sharpens():
    page, names = (Path(__file__).parents[2] / "docs/pytorch.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    blur, x, y = names["blur"], names["x"], names["y"]
    assert (blur(x) - y).norm() < (blur(y) - y).norm() / 4


@pytest.mark.parametrize("kind", [torch.float32, torch.complex64])
def test_measurements_and_their_matrix_as_tensors(kind):
    matrix = torch.randn(100, 64, dtype=kind, generator=torch.Generator().manual_seed(0))
    y = matrix @ torch.tensor(F[10:18, 14:22]).flatten().to(kind)
    for source in (y, matrix):
        source.requires_grad_()
        result = tvsolve.decompose(y, "rof", 0.1, operator=matrix, shape=(8, 8))
        for image in (result.u, result.v.abs()):
            refuses(image, source)
        source.requires_grad_(False)
    torch.testing.assert_close(result.v, y - matrix @ result.u.flatten().to(kind))
    rule = tvsolve.Rule("sure", sigma=0.01)
    choice = tvsolve.choose(
        y.requires_grad_(), "rof", rule, [0.1, 0.2], operator=matrix, shape=(8, 8)
    )
    refuses(choice.result.u, y)
