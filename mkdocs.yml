site_name: covrisk
site_dir: out/site
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { docstring_style: numpy, show_source: false, show_submodules: false }
validation:
  links: { not_found: info } # The manual also links to examples/, which lies outside the site.
nav:
  - index.md
  - default-model.md
  - trust.md
  - tutorial.md
  - input-files.md
  - command-line.md
  - kri-sensitivity.md
  - time-varying-var.md
  - looking-ahead.md
  - firm-wide.md
  - severity.md
  - formulas.md
  - glossary.md
  - methods.md
  - validation.md
  - from-r.md
  - api.md
  - docstrings.md
  - architecture.md
