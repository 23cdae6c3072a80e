site_name: hcmm-dask
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
not_in_nav: figures/
markdown_extensions: [fenced_code, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The options are documented one by one, and declared as one TypedDict.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            inherited_members: true
            members_order: source
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - quickstart.md
  - Tasks:
      - examples.md
      - moving.md
      - persist.md
      - svd.md
      - data.md
      - object-storage.md
      - watching.md
      - prefect.md
      - deployment.md
  - Reference:
      - reference.md
      - api.md
      - guarantees.md
      - performance.md
      - method.md
      - architecture.md
