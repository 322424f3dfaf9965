"""Sphinx's settings for ``make docs``. The pages stay plain Markdown, with no directives in them."""

import re

from ase_decaf import __version__
from ase_decaf.cli import main

project, author, release = "ase-decaf", "The ase-decaf contributors", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
html_theme, html_title, html_show_copyright = "furo", f"ase-decaf {__version__}", False
html_static_path, html_css_files = ["style"], ["tables.css"]
smartquotes = False  # It would print the two hyphens of a flag as one dash.


def lists_as_contents(app, name, source):
    """Make each list of links in index.md a part of the site's table of contents."""

    def contents(found):
        entries = re.sub(r"- \[(.*)\]\((.*)\.\w+\)", r"\1 <\2>", found[2])
        return f"```{{toctree}}\n:caption: {found[1]}\n:maxdepth: 1\n{entries}```\n"

    if name == "index":
        source[0] = re.sub(r"## (.*)\n\n((?:- .*\n)+)", contents, source[0])


def no_addresses(app, context, lines):
    """Keep a command's FILE@-1 from becoming a link to an e-mail address."""
    lines[:] = [line.replace("@", r"\@") for line in lines]


def show_defaults():
    """sphinx-click does not read the group's ``show_default``, so set it on each option that has one."""
    for name in main.list_commands(None):
        for option in main.get_command(None, name).params:
            if type(option.default) in (int, float, str) and option.show_default is None:
                option.show_default = True


def setup(app):
    show_defaults()
    app.connect("sphinx-click-process-description", no_addresses)
    app.connect("source-read", lists_as_contents)
