"""Fails if a page or a style sheet of the built site would load anything from a network."""

import re
import sys
from pathlib import Path

# A link that the reader follows is allowed. Whatever the browser fetches by itself is not.
_REMOTE = re.compile(
    r"""(?:<link\b[^>]*\bhref=|<\w[^>]*\b(?:src|srcset|data)=|url\(|@import\s+)"""
    r"""["']?((?:https?:)?//[^"')\s>]+)"""
)

if __name__ == "__main__":
    site = Path(sys.argv[1])
    faults = [
        f"{path} loads {address}"
        for path in [*site.rglob("*.html"), *site.rglob("*.css")]
        for address in _REMOTE.findall(path.read_text(encoding="utf-8"))
    ]
    if faults:
        sys.exit("\n".join(faults))
    print(f"The manual is in {site / 'index.html'}")
