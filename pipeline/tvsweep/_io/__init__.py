"""Reading images as people have them, and writing results that they can look at.

formats/ -> Stack -> pages -> Raw -> scale, prepare -> Picture -> like -> formats/
"""

from tvsweep._io.pictures import to_display, write_png, write_tiff

__all__ = ["to_display", "write_png", "write_tiff"]
