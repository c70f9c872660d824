"""Turns a command line and a YAML file into checked settings. Hydra goes no further than this.

overrides, yaml_file -> layers (with keys) -> resolve -> Settings -> jobs
"""
