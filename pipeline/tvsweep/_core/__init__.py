"""The values and types that all other parts share. Nothing here knows of a file format."""
