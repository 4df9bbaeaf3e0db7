"""The explorer as HTML that carries its own script, style and data."""

import hashlib
import html
import json
from importlib.resources import files
from typing import Any

_DOCUMENT = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'">
<title>{title}</title>
<body style="max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem">
{body}
</body>
</html>
"""


def fragment(data: dict[str, Any], fallback: str) -> str:
    """Return a custom element, which needs no id and takes its colours from the page around it.

    Where scripts do not run, as in an untrusted notebook, the `fallback` inside it shows.
    """
    script, template = (
        files(__package__).joinpath(f"explorer.{suffix}").read_text("utf-8")
        for suffix in ("js", "html")
    )
    # A page defines a tag once, and an old notebook may hold the output of another version.
    tag = f"sparsehinf-explorer-{hashlib.sha256((script + template).encode()).hexdigest()[:8]}"
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    quoted = html.escape(text, quote=False).replace("'", "&#39;")
    constants = json.dumps([tag, template], ensure_ascii=False).replace("<", "\\u003c")
    # The attribute keeps JupyterLab from taking the arrow keys.
    return (
        f"<{tag} data-lm-suppress-shortcuts data-sweep='{quoted}'>{fallback}</{tag}>\n"
        f"<script>(([TAG, TEMPLATE]) => {{\n{script}}})({constants})</script>"
    )


def document(title: str, body: str) -> str:
    return _DOCUMENT.format(title=html.escape(title), body=body)
