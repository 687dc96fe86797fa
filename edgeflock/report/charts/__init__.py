"""The figures, drawn with matplotlib for the page and for files alike."""
