site_name: torchsep
site_description: Batched, differentiable separation of multichannel audio in PyTorch
strict: true
use_directory_urls: false # so that it also opens from a folder
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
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
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}

not_in_nav: /source/
nav:
  - Home: index.md
  - A first hour: [start.md, enhance.md, training.md, alternatives.md]
  - Tasks: [meetings.md, batch.md, live.md, calibration.md, sweeps.md, test-sets.md]
  - The papers: [papers.md, known-filters.md, blind.md, greedy.md, references.md]
  - How it works: [pipeline.md, networks.md, benchmarks.md, architecture.md, contributing.md]
  - Reference:
      - api.md
      - files.md
      - reference/commands.md
      - reference/options.md
      - reference/torchsep.md
      - reference/pipeline.md
      - reference/methods.md
      - reference/operators.md
      - reference/shrinkage.md
      - reference/solvers.md
      - reference/beamforming.md
      - reference/metrics.md
