# The manual as a site: `mkdocs serve` shows it, and `mkdocs build --strict` fails on any broken link or docstring.
# Building needs no network. A reader's browser fetches Mermaid to draw diagrams, and without it shows their text.
site_name: PRIMER
site_description: Ensembles of rain fields from gridded products and rain gauges
use_directory_urls: false  # so that the built pages also link up when opened as files

theme:
  name: material
  font: false  # the reader's own fonts, and no call to a font service
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue}

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - Bring your data: data.md
      - Read grids and terrain: grids.md
      - Calibrate a forecast: forecasts.md
      - Read the report: verification.md
      - Score every station: cross-validation.md
      - Score whole fields: fields.md
      - Update each day: daily.md
      - Export maps and series: export.md
      - Serve a model: serving.md
      - Run on a cluster: cluster.md
  - Explanation:
      - Method and scores: method.md
      - Speed and memory: performance.md
  - Reference:
      - Commands, config and outputs: reference.md
      - Python: api.md
      - Glossary: glossary.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]  # docstrings are read from the source, so neither torch nor Ray is imported
          options:
            docstring_style: google
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
