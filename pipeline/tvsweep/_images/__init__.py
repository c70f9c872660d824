"""Reading images as people have them, and writing results that they can look at."""

from typing import Any

from tvsweep._images.export import to_display, write_png, write_tiff

__all__ = ["to_display", "write_png", "write_tiff"]


def __getattr__(name: str) -> Any:
    if name != "read_image":
        raise AttributeError(name)
    return __import__("tvsweep._read", fromlist=[name]).read_image
