site_name: jaxshade
site_description: Derivative-free global optimization and least squares in JAX, on a CPU or a GPU
site_dir: build/site
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.indexes, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/site_hooks.py:Docstrings"]
            filters: ["!^_"]
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 3
            inherited_members: [replace, settings]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start: [tutorial.md, scipy.md, faq.md]
  - Guides: [fitting.md, problems.md, variables.md, costly.md, gradients.md, gpu.md, choosing.md]
  - Gallery:
      - gallery/index.md
      - gallery/peaks.md
      - gallery/ode.md
      - gallery/many-fits.md
      - gallery/cluster.md
      - gallery/spring.md
      - gallery/truss.md
      - gallery/program.md
  - Research: [algorithms.md, parts.md, studies.md, suites.md, benchmarks.md, reproduction.md]
  - Reference: [api.md, reference.md, formats.md, CHANGELOG.md]
  - Contributors: [CONTRIBUTING.md, architecture.md]
