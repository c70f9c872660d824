"""An array that, like CuPy's, neither mixes with host arrays nor turns into one unasked."""

import collections
import functools

import numpy as np

events = collections.Counter()  # of kernels, array operations, FFTs, uploads and downloads
# These make a view, or return their argument, without work for the device.
_FREE = {"broadcast_to", "empty", "transpose", "reshape", "view", "flip", "__getitem__", "real"}


class Device:
    current = 0

    def __init__(self, device=None):
        self.id = Device.current if device is None else int(getattr(device, "id", device))

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        self.before, Device.current = Device.current, self.id
        return self

    def __exit__(self, *_):
        Device.current = self.before

    def synchronize(self):
        pass


def unwrapped(value):
    if isinstance(value, ndarray):
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrapped, value)) if type(value) in (list, tuple) else value


def wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    return type(value)(map(wrapped, value)) if type(value) in (list, tuple) else value


def on_device(function, event="operation"):
    """A function of NumPy's as one of CuPy's."""
    free = getattr(function, "__name__", "") in _FREE

    @functools.wraps(function)
    def call(*args, **options):
        options = {name: unwrapped(value) for name, value in options.items()}
        with np.errstate(all="ignore"):
            result = function(*unwrapped(args), **options)
        if args and isinstance(args[0], ndarray) and result is args[0].host:
            events[event] += function.__name__.startswith("__i")
            return args[0]
        events[event] += not free and not isinstance(result, bool | np.dtype)
        return wrapped(result)

    return call


class ndarray:
    __array_ufunc__ = __hash__ = None

    def __init__(self, host):
        self.host, self.device = host, Device()

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "itemsize", "flags", "nbytes"):
            return getattr(self.host, name)
        if name in ("T", "real", "imag"):
            return wrapped(getattr(self.host, name))
        raise AttributeError(name)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self.host)

    def get(self):
        events["download"] += 1
        return self.host.copy()

    def copy(self):
        return on_device(np.ndarray.copy)(self)

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())


_ARITHMETIC = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
_SPECIAL = [f"{side}{name}" for name in _ARITHMETIC for side in ("", "r", "i")]
_SPECIAL += ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem"]
for _name in [*(f"__{name}__" for name in _SPECIAL), "astype", "view", "reshape", "sum", "any"]:
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))


def array(obj, dtype=None, copy=True, order="K"):
    there = isinstance(obj, ndarray)
    host = np.array(obj.host if there else obj, dtype, copy=copy if there else True, order=order)
    if there and host is obj.host:
        return obj
    events["operation" if there else "upload"] += 1
    return ndarray(host)


def asarray(a, dtype=None):
    return array(a, dtype, copy=None)


def empty(shape, dtype=float):
    """Filled with NaN, so that a read of what was never written shows."""
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 0, dtype))


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)
