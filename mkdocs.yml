site_name: fareadj
site_dir: build/site
use_directory_urls: false # so that the pages also open from disk
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_source: false
            separate_signature: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # several that mean the same share an entry
nav:
  - index.md
  - Using it:
      - tutorial.md
      - analysis.md
      - commands.md
      - tables.md
      - schedules.md
      - overbooking.md
      - methods.md
  - Demand:
      - history.md
      - estimation.md
      - forecasts.md
      - sensitivity.md
  - Research:
      - library.md
      - extending.md
      - simulation.md
      - passengersim.md
  - Reference:
      - glossary.md
      - theory.md
      - api.md
      - validation.md
      - performance.md
      - architecture.md
