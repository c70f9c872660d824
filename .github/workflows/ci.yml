name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    container:
      image: python:${{ matrix.python }}-bookworm
      # The Slurm test makes a network namespace of its own. --init reaps the processes that tests kill.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run
