import scipy.fft
from cupy._array import on_device


def rfftn(x, s=None, axes=None, norm=None, overwrite_x=False):
    return on_device(scipy.fft.rfftn, "fft")(x, s, axes, norm)


def irfftn(x, s=None, axes=None, norm=None, overwrite_x=False):
    result = on_device(scipy.fft.irfftn, "fft")(x, s, axes, norm)
    if overwrite_x:
        x.host[...] = float("nan")  # as cuFFT may
    return result
