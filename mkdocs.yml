site_name: spiketorch
use_directory_urls: false  # so that the built pages open from disk
exclude_docs: hooks/
watch: [README.md, CONTRIBUTING.md, spiketorch]

theme:
  name: readthedocs
  highlightjs: false  # it would come from another host; Pygments colours the code instead
  navigation_depth: 2
extra_css: [manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_style: default, noclasses: true}
  - pymdownx.superfences

hooks:
  - docs/hooks/front_pages.py
  - docs/hooks/reference.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            preload_modules: [spiketorch_kernels]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 88

nav:
  - Home: index.md
  - "Guide: first steps":
      - tutorials/classifier.md
      - tutorials/plastic-circuit.md
      - tutorials/hybrid.md
      - tutorials/own-models.md
      - Coming from other libraries: other-libraries.md
  - "Guide: layers":
      - layers.md
      - training.md
      - plastic.md
      - once.md
      - pytorch.md
      - interchange.md
  - "Guide: networks":
      - networks.md
      - synapses.md
      - rules.md
      - network-gradients.md
      - large-networks.md
      - growth.md
      - extending.md
  - "Guide: data and experiments":
      - data.md
      - tables.md
      - events.md
      - recipes.md
      - runs.md
      - sweeps.md
  - Papers:
      - results.md
      - diehl-cook.md
      - deep-stdp.md
      - ei-balance.md
      - surrogate.md
      - delays.md
      - speech.md
      - pitch.md
      - bayesian-wta.md
      - srm.md
      - magic.md
      - neurogenesis.md
      - vision.md
      - retina.md
      - reward.md
      - reward-digits.md
      - dvdt.md
      - simulators.md
      - microcircuit.md
  - Reference:
      - benchmarks.md
      - layer-benchmarks.md
      - gpu.md
      - platforms.md
      - architecture.md
      - contributing.md
  - API reference: []  # filled by docs/hooks/reference.py
