site_name: otsharp
theme:
  name: material
  font: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - conventions.md
  - costs.md
  - plans.md
  - exact.md
  - gromov.md
  - derivatives.md
  - barycenters.md
  - learning.md
  - embedding.md
  - backends.md
  - gpu.md
  - migrating.md
  - performance.md
  - limits.md
  - method.md
  - reference.md
  - architecture.md
  - data.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            show_root_heading: true
            show_source: false
