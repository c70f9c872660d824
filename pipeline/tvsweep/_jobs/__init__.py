"""Files in and files out: `decompose`, and the jobs `cartoon`, `denoise` and `deblur`."""
