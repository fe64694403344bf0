site_name: aiida-scdm
site_description: Automatic Wannier functions, tight-binding models and bands with a known error
site_dir: build/manual
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - library.md
  - How to:
      - structures.md
      - magnetism.md
      - beyond-dft.md
      - campaigns.md
      - cluster.md
      - wannier90.md
  - Methods:
      - methods.md
      - localization.md
      - errors.md
      - papers.md
  - Reference:
      - troubleshooting.md
      - commands.md
      - reference.md
      - limits.md
      - benchmarks.md
      - architecture.md
