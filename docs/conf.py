"""How `make site` builds the manual."""

project = "omiczoo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
autodoc_typehints = "none"
default_role = "code"  # docstrings mark code as Markdown does
napoleon_use_ivar = True
