site_name: mrest-plugin
site_description: Multirate, delayed measurements for filterpy and do-mpc
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server

hooks:
  - docs/hooks.py  # the front page, the navigation and the reference
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, mrest_plugin]

theme:
  name: material
  font: false  # it would be fetched by every reader's browser
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # a mixin takes its own through **kwargs
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
