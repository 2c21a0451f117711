site_name: dcjax
theme: readthedocs
nav:
  - Start: index.md
  - Tutorials:
      - A cold plate: tutorial.md
      - A shape that changes: shapes.md
  - Fitting:
      - Your own data: data.md
      - Categories, angles and gradients: inputs.md
      - Meshes: meshes.md
      - Tables, xarray and scikit-learn: adapters.md
      - Tables in files: tables.md
      - VTK files: vtk.md
      - Scale and accelerators: scale.md
      - Troubleshooting: troubleshooting.md
  - Using a model:
      - Uncertainty quantification: uq.md
      - Decisions: decisions.md
      - Deploying a model: deploy.md
  - Reference:
      - The method: method.md
      - Accuracy and speed: figures.md
      - The paper's experiments: paper.md
      - API: api.md
      - File format: format.md
      - Map of the code: code.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
