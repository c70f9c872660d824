"""The commands `cartoon`, `denoise` and `deblur`: files in, and the same files out."""
