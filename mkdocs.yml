site_name: rxn
site_description: Stochastic simulation of chemical reaction networks, with a compiled Gillespie algorithm
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk too; only the search needs a server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  tools/*.py
  __pycache__/
not_in_nav: models/
hooks: [docs/tools/hooks.py]
extra_css: [tools/style.css]

theme:
  name: material
  font: false
  palette: {primary: teal, accent: teal}
  icon: {logo: material/flask-outline}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.venv/links]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false}  # the tests check docstrings, and know the keywords in **options
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - gallery.md
  - Writing models:
      - language.md
      - events.md
      - units.md
      - draws.md
      - variables.md
      - inputs.md
      - compartments.md
      - importing.md
  - Models in space:
      - space.md
      - membranes.md
      - bodies.md
  - Running them:
      - commands.md
      - python.md
      - methods.md
      - results.md
      - sweeps.md
      - stages.md
      - clusters.md
      - embedding.md
  - Analysis:
      - estimates.md
      - means.md
      - rare-events.md
      - sensitivities.md
      - master-equation.md
      - fitting.md
      - comparing.md
  - Reference:
      - api.md
      - features.md
      - exact-methods.md
      - approximate-methods.md
      - papers.md
  - The project:
      - validation.md
      - performance.md
      - architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
