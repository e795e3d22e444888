site_name: jaxgde
site_description: Differential evolution in JAX
use_directory_urls: false  # so that the built site can be read from disk
exclude_docs: /tools/
watch: [jaxgde, notebooks]
hooks: [docs/tools/algorithm_entries.py, docs/tools/notebook_pages.py]
extra_css: [assets/manual.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site fetches nothing from the network
  icon:
    logo: material/chart-scatter-plot
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - navigation.tabs.sticky
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Use light colours }

markdown_extensions:
  - admonition
  - attr_list
  - mkdocs-click
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            preload_modules: [jaxgde_kernels]
            filters: ["!^_"]
            heading_level: 3
            docstring_section_style: list
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_source: false

nav:
  - Getting started:
      - Overview: index.md
      - start/installation.md
      - start/first-search.md
  - How-to:
      - how-to/optimising.md
      - how-to/results.md
      - how-to/curves.md
      - how-to/starting.md
      - how-to/host.md
      - how-to/fronts.md
      - how-to/studies.md
      - how-to/comparing.md
      - how-to/tune.md
      - how-to/modern-de.md
      - how-to/benchmarking.md
      - how-to/clusters.md
      - how-to/fuzzy.md
      - how-to/tables.md
      - how-to/migrating.md
  - Examples:
      - Gallery: examples/gallery.md
      - examples/ode.md
      - examples/policy.md
      - examples/scikit-learn.md
      - examples/beam.md
      - examples/fuzzy-front.md
      - Notebooks:
          - notebooks/1-minimise.md
          - notebooks/2-study.md
          - notebooks/3-evolution-and-gradients.md
          - notebooks/4-rules-and-forecast.md
          - notebooks/5-fit-every-pixel.md
  - Explanation:
      - explanation/choosing.md
      - explanation/statistics.md
      - explanation/performance.md
      - explanation/fitting.md
      - explanation/reproducibility.md
      - explanation/papers.md
      - explanation/architecture.md
  - Reference:
      - API:
          - Overview: reference/api.md
          - reference/api/searching.md
          - reference/api/fitting.md
          - reference/api/variables.md
          - reference/api/results.md
          - reference/api/studies.md
          - reference/api/statistics.md
          - reference/api/problems.md
          - reference/api/fuzzy.md
          - reference/api/data.md
          - reference/api/extending.md
      - Algorithms:
          - Overview: reference/algorithms.md
          - reference/algorithms/auto.md
          - reference/algorithms/gde.md
          - reference/algorithms/de.md
          - reference/algorithms/shade.md
          - reference/algorithms/lsrtde.md
          - reference/algorithms/rdex.md
          - reference/algorithms/arrde.md
          - reference/algorithms/jde.md
          - reference/algorithms/sade.md
          - reference/algorithms/degl.md
          - reference/algorithms/opposition.md
          - reference/algorithms/dynamic-gde.md
          - reference/algorithms/fade.md
          - reference/algorithms/mode.md
          - reference/algorithms/cma-es.md
          - reference/algorithms/ma-es.md
          - reference/algorithms/quadratic-es.md
          - reference/algorithms/evolution-strategies.md
          - reference/algorithms/portfolio.md
          - reference/algorithms/restarts.md
          - reference/algorithms/gradient.md
          - reference/algorithms/several-objectives.md
          - reference/algorithms/ga.md
          - reference/algorithms/crs.md
      - Command line: reference/cli.md
      - reference/formats.md
      - reference/limits.md
  - FAQ: faq.md
  - changelog.md
