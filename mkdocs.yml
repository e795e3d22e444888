site_name: jaxgde
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            preload_modules: [jaxgde_kernels]
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - optimising.md
  - starting.md
  - host.md
  - fronts.md
  - beam.md
  - fuzzy-front.md
  - ode.md
  - policy.md
  - tuning.md
  - choosing.md
  - algorithms.md
  - studies.md
  - benchmarking.md
  - clusters.md
  - fuzzy.md
  - tables.md
  - papers.md
  - performance.md
  - reproducibility.md
  - formats.md
  - migrating.md
  - architecture.md
  - api.md
  - changelog.md
