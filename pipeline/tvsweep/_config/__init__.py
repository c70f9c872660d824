"""From a command line and a YAML file to checked settings. Hydra goes no further than this package.

overrides, yaml_file -> layers (with keys) -> resolve -> Settings -> jobs
"""
