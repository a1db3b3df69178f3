# pip install ".[docs]", then: mkdocs serve
site_name: kronflow
site_description: Network-aware economic dispatch, checked by AC power flow
site_dir: build/site
strict: true  # Any warning, such as a broken link or anchor, fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: blue
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [theme/manual.css]
extra_javascript: [theme/search.js]
hooks: [tools/site_hooks.py]
watch: [README.md]
plugins:
  - search:
      separator: '[\s\-,;:!=\[\]()"`/]+|\.(?!\d)'
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

not_in_nav: licence.md
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Dispatching your own case: first-steps.md
      - Studying a network: studying-a-network.md
      - Loss formulas: loss-formulas.md
      - Validating a dispatch: validating.md
      - Optimal power flow: opf.md
      - N-1 security: outages.md
      - Schedules: schedules.md
      - Profiles: profiles.md
      - Unit commitment: commitment.md
      - Storage, emissions and reserve: storage-and-emissions.md
      - Scenarios and sweeps: scenarios.md
      - Reports and figures: reports.md
      - Five walk-throughs: walk-throughs.md
  - Mathematics:
      - Methods: methods.md
      - Derivation: derivation.md
      - Proving the optimum: proof.md
      - The papers, reproduced: papers.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Results and errors: reference.md
      - Columns: columns.md
      - File formats: formats.md
      - What is modelled: modelled.md
      - Bundled systems: bundled-systems.md
      - Bundled scenarios: bundled-scenarios.md
      - Glossary: glossary.md
      - Benchmarks: benchmarks.md
      - The code: code.md
