site_name: gfmr
site_description: Graph-fused multivariate regression for images, curves and surfaces
use_directory_urls: false # The site then also works when it is opened from disk.

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from another site.
extra_css: [site.css]

hooks: [tools/site_hooks.py]

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode # It keeps λ, as GitHub does.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: index.md
  - tutorial.md
  - How-to guides:
      - how-to/one-group.md
      - how-to/two-groups.md
      - how-to/covariate.md
      - how-to/longitudinal.md
      - how-to/multi-site.md
      - how-to/lesions.md
      - how-to/tracts.md
      - how-to/regions.md
      - how-to/switching.md
      - how-to/pipelines.md
      - how-to/hpc.md
  - Reference:
      - glossary.md
      - Commands and options: reference/options.md
      - Input:
          - reference/outcomes.md
          - reference/inputs.md
          - reference/several-tables.md
          - reference/pairing.md
          - reference/screening.md
          - reference/store.md
      - Models:
          - reference/designs.md
          - reference/random-effects.md
          - reference/sites-and-weights.md
          - reference/missing-values.md
      - Results:
          - reference/results.md
          - reference/report.md
          - reference/figures.md
          - reference/outputs.md
          - reference/json.md
      - reference/python.md
      - Python API: reference/python-api.md
  - The method:
      - method/choosing.md
      - method/estimators.md
      - method/adaptive.md
      - method/models.md
      - method/intervals.md
      - method/tests.md
      - method/shuffling.md
      - method/resuming.md
  - The evidence:
      - accuracy.md
      - accuracy/maps.md
      - accuracy/intervals.md
      - accuracy/error-rates.md
      - accuracy/power.md
      - accuracy/paper.md
      - accuracy/benchmarks.md
      - performance.md
  - For contributors:
      - contributing/architecture.md
      - contributing/development.md
