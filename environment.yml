# From the root of the checkout: conda env create -f environment.yml && conda activate dnopt
name: dnopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.15
  - clarabel>=0.11
  - cvxpy>=1.8
  - defusedxml>=0.7
  - filelock>=3.16
  - highspy>=1.11
  - jinja2>=3.1
  - joblib>=1.5
  - jupyter>=1.1
  - matplotlib-base>=3.10.7
  - nbclient>=0.10
  - nbformat>=5.10
  - networkx>=3.3
  # The upper bounds are pandapower's. Without them, pip would replace conda's NumPy and pandas.
  - numpy>=2.0,<2.5
  - openpyxl>=3.1
  - pandas>=2.2.2,<3
  - pooch>=1.8
  - psutil>=6
  - pydantic>=2.8
  - pyscipopt>=5.4.1
  # PySCIPOpt 6.1 accepts SCIP 10.1, but loads only the library of 10.0.
  - scip<10.1
  - scipy>=1.13.1
  - scs>=3.2.8
  - tqdm>=4.66
  - pip
  # pip adds pandapower, kmedoids and, where it has a wheel, ecos.
  - pip:
      - --editable .
