site_name: dcjax
theme: readthedocs
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Tutorial on a shape that changes: shapes.md
  - Your own data: data.md
  - Categories, angles and gradients: inputs.md
  - Meshes: meshes.md
  - Tables, xarray and scikit-learn: adapters.md
  - Tables in files: tables.md
  - VTK files: vtk.md
  - The method: method.md
  - Uncertainty quantification: uq.md
  - Scale and accelerators: scale.md
  - Accuracy and speed: figures.md
  - The paper's experiments: paper.md
  - Troubleshooting: troubleshooting.md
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
