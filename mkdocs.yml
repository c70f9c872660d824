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
  - The three jobs: jobs.md
  - Models: models.md
  - Choosing λ: choosing-lambda.md
  - How good the results are: quality.md
  - Images: images.md
  - Configuration: configuration.md
  - Results: results.md
  - Reports and comparisons: reports.md
  - The viewer: viewer.md
  - The table for a paper: summary.md
  - From pairs to a table: pairs-to-table.md
  - Tracking: tracking.md
  - Clusters: clusters.md
  - Big images: big-images.md
  - GPUs: gpu.md
  - The papers: papers.md
  - Speed: speed.md
  - From scikit-image: scikit-image.md
  - Adding a model: adding-a-model.md
  - Adding an algorithm: adding-an-algorithm.md
  - Architecture: architecture.md
  - API reference: api.md
