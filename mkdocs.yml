site_name: bayesfish
site_description: Bayesian fish stock assessment and management strategy evaluation
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: figures.py
use_directory_urls: false
extra_css: [manual.css]
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
            docstring_options: { warnings: false }
nav:
  - index.md
  - tutorial.md
  - which-model.md
  - data.md
  - study-file.md
  - state-space.md
  - catch-at-age.md
  - production.md
  - xsa.md
  - own-model.md
  - diagnostics.md
  - advice.md
  - forecasts.md
  - mse.md
  - report.md
  - coming-from.md
  - validation.md
  - architecture.md
  - api.md
