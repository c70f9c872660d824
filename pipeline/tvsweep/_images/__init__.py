"""Reading images as people have them, and writing results that they can look at."""

from tvsweep._images.export import to_display, write_png, write_tiff
from tvsweep._images.read import read_image

__all__ = ["read_image", "to_display", "write_png", "write_tiff"]
