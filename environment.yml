# From the root of the checkout: conda env create -f environment.yml && conda activate dnopt
name: dnopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --editable .[test]
