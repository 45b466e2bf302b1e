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
  - Tutorials:
      - tutorials/classifier.md
      - tutorials/plastic-circuit.md
      - tutorials/hybrid.md
      - tutorials/own-models.md
      - Coming from other libraries: other-libraries.md
  - Library:
      - layers.md
      - training.md
      - plastic.md
      - networks.md
      - synapses.md
      - network-gradients.md
      - pytorch.md
      - large-networks.md
      - growth.md
      - extending.md
      - gpu.md
      - platforms.md
      - interchange.md
  - Data:
      - data.md
      - tables.md
      - events.md
  - Running experiments:
      - recipes.md
      - runs.md
      - sweeps.md
  - Results:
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
  - Speed:
      - benchmarks.md
      - layer-benchmarks.md
      - simulators.md
      - microcircuit.md
  - API reference: []  # filled by docs/hooks/reference.py
  - Development:
      - architecture.md
      - contributing.md
