"""Sphinx's settings for `make docs`."""

project = "sam-jax"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
add_module_names = False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": "tuple, BaseException"}
napoleon_use_ivar = True
