"""Total-variation decompositions of images, with certified accuracy: arrays in, arrays out."""

from tvsolve._callback import Step
from tvsolve._configure import validate
from tvsolve._errors import (
    CertificateError,
    ConvergenceWarning,
    DivergenceError,
    NotApplicableError,
    StepWarning,
)
from tvsolve._g_norm import g_norm, g_norm_bounds
from tvsolve._info import ModelInfo, model_info, models
from tvsolve._jobs.cartoon import cartoon
from tvsolve._jobs.deblur import deblur
from tvsolve._jobs.denoise import denoise
from tvsolve._jobs.destripe import destripe
from tvsolve._metrics import METRICS, quality
from tvsolve._operators.convolution import blur
from tvsolve._operators.kernels import blur_kernel
from tvsolve._result import Result
from tvsolve._selection.choose import Choice, choose
from tvsolve._selection.noise import estimate_noise
from tvsolve._selection.rule import RULES, Rule, Selection
from tvsolve._selection.scored import scored_path
from tvsolve._solve import decompose, layers, path
from tvsolve._units import Units

__all__ = [
    "METRICS",
    "RULES",
    "CertificateError",
    "Choice",
    "ConvergenceWarning",
    "DivergenceError",
    "ModelInfo",
    "NotApplicableError",
    "Result",
    "Rule",
    "Selection",
    "Step",
    "StepWarning",
    "Units",
    "blur",
    "blur_kernel",
    "cartoon",
    "choose",
    "deblur",
    "decompose",
    "denoise",
    "destripe",
    "estimate_noise",
    "g_norm",
    "g_norm_bounds",
    "layers",
    "model_info",
    "models",
    "path",
    "quality",
    "scored_path",
    "validate",
]
