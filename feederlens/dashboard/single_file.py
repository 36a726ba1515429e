"""The page as one file that needs nothing else, and can fetch nothing."""

from __future__ import annotations

import base64
import hashlib
import json
import re

from feederlens.dashboard.assets import assets
from feederlens.dashboard.plain import Document

STYLES = ("page.css", "charts.css")
# The only forms of import and export that the page's modules use.
IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./(\w+)\.js";$', re.MULTILINE)
EXPORT = re.compile(r"^export (?=(?:async function|function|const|class) (\w+))", re.MULTILINE)


def single_file(entry: str, opening_html: str, data: Document) -> str:
    """The page, run by the module `entry`, which finds `data` in the element of that id."""
    script = "\n".join(_modules(entry, set()))
    style = "\n".join(assets()[name] for name in STYLES)
    policy = (
        f"default-src 'none'; script-src '{_digest(script)}'; style-src '{_digest(style)}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
    icon = base64.b64encode(assets()["icon.svg"].encode()).decode()
    # With no "<" in it, no name can end the element.
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    parts = {
        "files": (
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
            f'<link rel="icon" href="data:image/svg+xml;base64,{icon}">\n<style>{style}</style>\n'
            f'<script type="module">{script}</script>'
        ),
        "opening": f'{opening_html}\n<script type="application/json" id="data">{text}</script>',
    }
    page = assets()["index.html"].replace("<body>", '<body class="report">')
    return re.sub(r"<!--(\w+)-->.*?<!--/\1-->", lambda found: parts[found[1]], page, flags=re.DOTALL)


def _modules(name: str, done: set[str]) -> list[str]:
    """A module after all that it imports, each in a scope of its own."""
    if name in done:
        return []
    done.add(name)
    source = assets()[f"{name}.js"]
    before = [text for _, other in IMPORT.findall(source) for text in _modules(other, done)]
    body = EXPORT.sub("", IMPORT.sub(r"const \1 = \2_js;", source))
    return [
        *before,
        f"const {name}_js = (() => {{\n{body}return {{{', '.join(EXPORT.findall(source))}}};\n}})();",
    ]


def _digest(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"
