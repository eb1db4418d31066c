"""Print the README's Python code as one script."""

import sys
from pathlib import Path

from docutils import core, nodes

text = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
tree = core.publish_doctree(text, settings_overrides={"halt_level": 2})
code = [
    block.astext() for block in tree.findall(nodes.literal_block) if "python" in block["classes"]
]
if not code:
    sys.exit("README.rst holds no Python code.")
print(*code, sep="\n")
