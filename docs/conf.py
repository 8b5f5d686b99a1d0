"""Sphinx's settings for `make docs`."""

from bob_jax import __version__

project, release = "bob_jax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
html_theme, html_title, html_show_copyright = "furo", "bob_jax", False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "object,tuple,ValueError,BaseException,Problem,Learner"}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
