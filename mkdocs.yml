site_name: robust_xp
site_description: High-breakdown robust regression and covariance, batched, on NumPy, JAX, CuPy and PyTorch
use_directory_urls: false # so that the built site opens from disk

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Choosing an estimator: choosing.md
      - Coming from R or FSDA: coming-from-r.md
      - Upgrading: upgrading.md
  - Use:
      - Frames, formulas and scikit-learn: data-frames.md
      - Weights: weights.md
      - Groups and windows: groups.md
      - Panels and fixed effects: panels.md
      - Cubes and Dask: cubes.md
      - Inference: inference.md
      - Checks: checks.md
      - Monitoring: monitoring.md
      - Trends, method comparison and correlation: trends.md
      - Plots: plots.md
      - Scales and wide data: wide-data.md
      - Hard data and limits: hard-data.md
      - Backends: backends.md
      - Gradients: gradients.md
  - Methods:
      - The main estimators: methods.md
      - The default covariance: default-covariance.md
      - Other estimators: other-estimators.md
      - Losses and tuning: losses.md
      - Your own estimator: extending.md
      - Flagging new rows: new-rows.md
      - Small-sample calibration: calibration.md
  - Research:
      - Simulation: simulation.md
      - The papers' studies: papers.md
      - Asymptotic bias: bias.md
  - Reference:
      - Regression: reference/regression.md
      - Location and scatter: reference/scatter.md
      - Scales and wide data: reference/wide.md
      - Around the fits: reference/fits.md
      - Tests and selection: reference/tests.md
      - Losses and tuning: reference/losses.md
      - Plots: reference/plot.md
      - Simulation: reference/simulate.md
      - Asymptotic bias: reference/bias.md
      - Your own estimator: reference/extend.md
      - scikit-learn: reference/sklearn.md
      - Data sets: reference/datasets.md
  - The project:
      - Benchmark: benchmark.md
      - Architecture: architecture.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
