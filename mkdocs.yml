site_name: jaxeco
site_description: Differentiable population dynamics
strict: true
use_directory_urls: false  # so that the pages open from a folder too
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/outside_pages.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Nothing is loaded from elsewhere.
  palette: {primary: teal}
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started: [tutorial.md, gallery.md, exploring.md, coming-from.md, computers.md, glossary.md]
  - Models: [simulating.md, chance.md, arrays.md, model-files.md, catalogue.md]
  - Analysis:
      - analysis.md
      - coexistence.md
      - seasons.md
      - bifurcations.md
      - Five published systems:
          - systems/holling_scavenger.md
          - systems/refuge_alternative_prey.md
          - systems/intraguild_predation.md
          - systems/delayed_scavenger.md
          - systems/discrete_scavenger.md
  - Fitting: [data.md, fitting.md, effects.md, noise.md, particles.md, conclusions.md, report.md, troubleshooting.md]
  - Worked studies: [studies/stock.md, studies/trials.md, studies/jars.md, studies/epidemic.md, studies/integrated.md, studies/stages.md, studies/community.md, studies/patches.md]
  - Further questions: [learning.md, deciding.md]
  - Reference: [reference.md, functions.md, bundled-data.md]
  - The project: [validation.md, performance.md, experiments.md, architecture.md, contributing.md]
