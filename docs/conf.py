"""Sphinx's settings for `make docs`."""

from bob_jax import __version__

project, release = "bob_jax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
html_theme, html_title, html_show_copyright = "furo", "bob_jax", False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# A method is listed once, under the class that defines it, unless that class is internal.
_NOT_INHERITED = "object,tuple,BaseException,Problem,Learner,Policy,Lookahead,Cache,CachePolicy,EvictionRule"
autodoc_default_options = {"members": True, "inherited-members": f"{_NOT_INHERITED},_WholeRule,Dispatcher,ServerPolicy"}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def _skip_tuple_fields(app, what, name, member, skip, options):
    """A named tuple's docstring describes its fields, and their own say only "Alias for field number"."""
    return True if type(member).__name__ == "_tuplegetter" else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_tuple_fields)
