site_name: ssqp-stream
site_description: Fit models under hard convex constraints, on streams and tables.
# Plain file names let the built site be read straight from a folder.
use_directory_urls: false

theme:
  name: readthedocs
  # This theme would fetch highlight.js from the network.
  highlightjs: false

nav:
  - Overview: index.md
  - Tutorials:
      - A live model: tutorial.md
      - Flights and late labels: flights.md
      - A text filter: text-filter.md
      - Drifting sensors: sensors.md
      - A motor tariff: tariff.md
      - A fair classifier: fairness.md
      - A monotone curve: curve.md
      - A cap on false alarms: false-alarms.md
      - A portfolio: portfolio.md
      - Detecting a fault: faults.md
      - A beamformer: beamforming.md
  - Guides to models:
      - Python: python.md
      - Data: data.md
      - Sparse data: sparse.md
      - Curves, groups and errors: models.md
      - Several classes and quantiles: outputs.md
      - Penalties and paths: penalties.md
      - Constraints over the data: over-rows.md
      - Drift and single rows: drift.md
      - Keys: keys.md
      - Filters: filters.md
  - Guides to services:
      - Service: service.md
      - Predictions and late labels: serving.md
      - Recovery: recovery.md
      - Operations: operations.md
      - Connectors: connectors.md
  - Reference:
      - Job files: job-file.md
      - Python API: api.md
      - Methods: methods.md
      - Limits: limits.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - Performance: performance.md
      - The paper's experiments: paper.md
      - Public data: datasets.md

hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
