"""The digest of a plug-in follows all that can change its numbers, and nothing else."""

import importlib
import runpy
import sys

import pytest

import tvsolve
from tvsolve._pipeline_api import model_code

MODEL = '''
import dataclasses, enum, functools, pathlib, threading, types
import numpy as np
from scipy import interpolate
import helper
from helper import SHIFT
from tvsolve.plugin import Fidelity, PointwiseModel, Prior, length, register, square

HERE, LOCK, CALLS, UNUSED = pathlib.Path(__file__).parent / "w.txt", threading.Lock(), [], 5
SETTINGS = types.SimpleNamespace(gain=1.0)
CURVE = interpolate.PchipInterpolator([0, 1], [1.0, 1.0])
TAPS = np.array([0.0, 3.0])

class Kind(enum.IntEnum):
    ONE = 1

def make(by):
    return functools.partial(lambda x, more: x * by + more, more=0.0)

weigh = make(1.0)

@dataclasses.dataclass(frozen=True)
class Mine(Fidelity):
    """A docstring."""
    scale: float = 1.0

    @property
    def weight(self):
        import lazy
        with LOCK:
            CALLS.append(HERE)
        parts = SETTINGS.gain * float(CURVE(0.5)) * weigh(self.scale) * Kind.ONE
        return parts * helper.twice(0.5) + SHIFT + TAPS[0] + lazy.ZERO

    def penalty(self, v, lam):
        """Another."""
        return self.weight * square(v) / (2 * lam)

    def prox(self, v, tau, lam):
        return v / (1 + self.weight * tau / lam)

    def conjugate(self, d, lam):
        return lam * square(d) / (2 * self.weight)

class Base(PointwiseModel):
    def fidelity(self):
        return Mine()

@register(version="1", depends=["w.txt"])
class Model(Base):
    name, summary, grid = "mine", "A summary", (0.05, 0.2, 3)
    unused_parameter: float = 7.0
'''
FILES = {
    "mine.py": MODEL,
    "helper.py": "SHIFT, OTHER = 0.0, 9\ndef twice(x):\n    return 2 * x\n",
    "lazy.py": "ZERO = 0\n",
    "w.txt": "weights",
}


@pytest.fixture
def digest(tmp_path, monkeypatch, own_registry):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(change="|"):
        old, new = change.split("|")
        assert any(old in text for text in FILES.values())
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        for name, text in FILES.items():
            (folder / name).write_text(text.replace(old, new) if old else text)
        monkeypatch.syspath_prepend(folder)
        for name in ("mine", "helper", "lazy"):
            sys.modules.pop(name, None)
        importlib.import_module("mine")
        return model_code("mine", "auto").digest

    yield of
    for name in ("mine", "helper", "lazy"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "change",
    [
        *("(2 * lam)|(3 * lam)", "scale: float = 1.0|scale: float = 2.0", "gain=1.0|gain=2.0"),
        *("[1.0, 1.0]|[1.0, 2.0]", "3.0]|4.0]", "ONE = 1|ONE = 2", "make(1.0)|make(2.0)"),
        *("more=0.0|more=1.0", "2 * x|3 * x", "0.0, 9|0.1, 9", "ZERO = 0|ZERO = 1"),
        *("Mine()|Mine(2.0)", 'version="1"|version="2"', "weights|others", "7.0|8.0"),
    ],
)
def test_whatever_can_change_a_number_changes_it(digest, change):
    assert digest(change) != digest()


@pytest.mark.parametrize(
    "change",
    [
        *("|", "class Base|# why\n\n\nclass Base", "Another|A third", "A docstring|Words"),
        *("A summary|Other", "0.2, 3)|0.4, 9)", "[], 5|[], 6", "0.0, 9|0.0, 8"),
    ],
)
def test_comments_texts_unused_names_and_the_folder_do_not(digest, change):
    assert digest(change) == digest()


def test_solving_does_not_change_it_and_setting_a_value_does(digest):
    before = digest()
    tvsolve.decompose([[0.0, 1.0]], "mine", 0.1)
    assert sys.modules["mine"].CALLS and model_code("mine", "auto").digest == before
    sys.modules["helper"].twice = lambda x: x
    assert model_code("mine", "auto").digest != before


def test_built_in_models_have_none_and_a_missing_file_is_refused(tmp_path, own_registry):
    infos = tvsolve.models().values()
    assert not any(model_code(info.name, method) for info in infos for method in info.methods)
    (tmp_path / "mine.py").write_text(
        "from tvsolve.plugin import register_filter\nregister_filter('a', max, depends='no.pt')"
    )
    with pytest.raises(ValueError, match=r"no\.pt, which does not exist"):
        runpy.run_path(str(tmp_path / "mine.py"))
