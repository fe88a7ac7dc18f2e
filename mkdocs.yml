site_name: pandapower_cc
site_description: Chance-constrained AC optimal power flow for pandapower
strict: true
hooks: [.ci/site_pages.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
nav:
  - Getting started:
      - Overview: index.md
      - First steps: first-steps.md
      - Tutorials:
          - A first run: tutorials/1_first_run.md
          - Wind and PV: tutorials/2_wind_and_pv.md
          - A study: tutorials/3_study.md
          - The paper: tutorials/4_the_paper.md
          - PandaModels: tutorials/5_pandamodels.md
          - A distribution operator's day: tutorials/6_distribution_day.md
          - A transmission operator's hour: tutorials/7_transmission_hour.md
  - Tasks:
      - uncertainty.md
      - response.md
      - taps.md
      - controllers.md
      - capability.md
      - outages.md
      - schedules.md
      - hosting.md
      - prices.md
      - validation.md
      - studies.md
      - plots.md
      - failures.md
  - Concepts:
      - guarantee.md
      - method.md
      - convergence.md
      - paper.md
      - performance.md
  - Reference:
      - reference.md
      - inputs.md
      - results.md
      - elements.md
      - error-files.md
      - matpower.md
      - backends.md
      - contributing.md
