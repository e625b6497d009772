"""Sphinx's settings. The pages are plain Markdown, and `site_pages` adds what only the site has."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "scanner-twin"
release = metadata.version(project)

extensions = ["myst_parser", "site_pages"]
source_suffix = {".md": "markdown", ".py": "markdown"}  # each example is a page
myst_heading_anchors = 4
myst_enable_extensions = ["colon_fence"]
highlight_language = "text"
smartquotes = False  # or --set would get a dash
toc_object_entries_show_parents = "hide"

html_theme = "furo"  # it takes no font or script from another host
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_show_sphinx = False
