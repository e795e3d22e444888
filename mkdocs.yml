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
  - how-to/optimising.md
  - how-to/starting.md
  - how-to/host.md
  - how-to/fronts.md
  - examples/beam.md
  - examples/fuzzy-front.md
  - examples/ode.md
  - examples/policy.md
  - examples/scikit-learn.md
  - explanation/choosing.md
  - reference/algorithms.md
  - how-to/studies.md
  - how-to/benchmarking.md
  - how-to/clusters.md
  - how-to/fuzzy.md
  - how-to/tables.md
  - explanation/papers.md
  - explanation/performance.md
  - explanation/reproducibility.md
  - reference/formats.md
  - how-to/migrating.md
  - explanation/architecture.md
  - reference/api.md
  - changelog.md
