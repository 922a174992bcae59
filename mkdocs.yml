site_name: napari-microprep
strict: true
use_directory_urls: false # so that the site also works from a folder
theme: { name: readthedocs, highlightjs: false }
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__/
