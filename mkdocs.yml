site_name: jaxocba
site_description: Two-stage risk estimation with few simulation runs
strict: true
use_directory_urls: false  # so that the site also works from a folder

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Guide: guide.md
      - Choosing a design: selection.md
      - The value of information: psa.md
      - Research: research.md
      - Simulators: simulators.md
      - Results: results.md
  - Method:
      - Methods: methods.md
      - The surrogate: surrogate.md
      - Engines: engines.md
  - Measurements:
      - Reproduction: reproduction.md
      - Validation: validation.md
  - Contributing: contributing.md
  - API reference: api.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

hooks: [docs/site/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [docs/site/doctests.py]
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

extra_css:
  - https://cdnjs.cloudflare.com/ajax/libs/KaTeX/0.16.9/katex.min.css
  - site/style.css
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/KaTeX/0.16.9/katex.min.js
  - site/maths.js
