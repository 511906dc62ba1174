site_name: streamssm
site_description: State-space models on live data
use_directory_urls: false # so that site/index.html can be read without a server

theme:
  name: readthedocs
  highlightjs: false

nav:
  - index.md
  - Tutorials:
      - tutorials/stream.md
      - tutorials/watching.md
      - tutorials/refits.md
      - tutorials/alerting.md
      - tutorials/tracker.md
      - tutorials/epidemic.md
      - choosing.md
      - migrating.md
  - Models:
      - models.md
      - several-series.md
      - nowcasting.md
      - families.md
      - own-models.md
      - regimes.md
      - glarma.md
  - Streams:
      - filters.md
      - approximate-filters.md
      - tracking.md
      - ensemble.md
      - particle-filters.md
      - learning.md
      - monitoring.md
      - changepoints.md
      - many-streams.md
      - runtime.md
  - Whole series:
      - forecasting.md
      - smoothing.md
      - fitting.md
      - tables.md
      - non-gaussian.md
      - particle-smoothing.md
      - mcmc.md
  - Command line:
      - commands.md
      - files.md
      - service.md
  - More:
      - plots.md
      - river.md
      - clusters.md
      - extending.md
      - architecture.md
      - engine.md
      - benchmarks.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - toc: { permalink: true }

hooks: [tools/reference.py] # adds the API reference to the nav

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
