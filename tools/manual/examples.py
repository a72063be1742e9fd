"""An extension of Griffe, which reads the docstrings for the Python reference."""

from typing import Any

import griffe


class Examples(griffe.Extension):
    """Griffe shows `>>>` lines as code only under the heading "Examples", and ours stand under "Example"."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Rename the heading."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
