site_name: tvsweep
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
hooks: [notebooks/mkdocs_hook.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [solvers, pipeline]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 2
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started: index.md
  - Notebooks:
      - notebooks/1-what-lam-does.md
      - notebooks/2-lam-and-noise.md
      - notebooks/3-which-model.md
      - notebooks/4-volume-or-slices.md
      - notebooks/5-editing-texture.md
      - notebooks/6-a-new-prior.md
  - The jobs: jobs.md
  - Models: models.md
  - Choosing λ: choosing-lambda.md
  - PyTorch, batches and loops: pytorch.md
  - Images: images.md
  - Configuration: configuration.md
  - Results: results.md
  - Looking at results: reports.md
  - Comparing methods: comparing.md
  - Clusters, big images and GPUs: clusters.md
  - How good the results are: quality.md
  - Speed: speed.md
  - The papers: papers.md
  - Adding a model or an algorithm: extending.md
  - Architecture: architecture.md
  - API reference: api.md
