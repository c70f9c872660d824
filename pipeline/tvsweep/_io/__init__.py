"""Reads images as people have them, and writes results that they can look at.

A format's module gives a `Stack`, `pages` cuts it into `Raw` pages, and `prepare` scales each into
an `Image`. `write` takes an `Image` back to its format.
"""
