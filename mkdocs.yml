site_name: napari-mmtest
site_description: Spatially variable genes and 3D tissue domains with the MM-test, in napari
use_directory_urls: false # so that the built site also opens from a folder
hooks: [scripts/_site_hooks.py]
watch: [README.md, CONTRIBUTING.md, src]

theme:
  name: material
  font: false # nothing is fetched from other sites
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

nav:
  - Home: index.md
  - Start:
      - install.md
      - tutorial.md
      - tutorial-real.md
  - Using it:
      - data.md
      - formats-extra.md
      - settings.md
      - window.md
      - views.md
      - figures.md
      - sharing.md
  - Programming:
      - python.md
      - api.md
      - cluster.md
  - Methods:
      - method.md
      - domain-method.md
      - patterns.md
      - alignment.md
      - rivals.md
  - Measurements:
      - evidence.md
      - speed.md
      - limits.md
  - Developing:
      - contributing.md
      - architecture.md

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false } # types are in the signatures, and options arrive as keywords
            docstring_section_style: list
            filters: ["!^_"]
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
