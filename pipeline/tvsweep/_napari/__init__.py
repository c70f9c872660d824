"""The napari plug-in. napari finds its parts through napari.yaml, and nothing else imports them."""
