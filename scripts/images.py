"""Save a figure in few bytes, for the pages that are kept in the repository."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin


def save_small(figure: Figure, path: Path, description: str = "") -> None:
    buffer, text = io.BytesIO(), PngImagePlugin.PngInfo()
    figure.savefig(buffer, dpi=110, format="png")
    text.add_itxt("Description", description)
    with Image.open(buffer) as image:
        # Choosing colours by coverage keeps white white, and a small legend's colours true.
        few = image.convert("RGB").quantize(
            128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        )
    few.save(path, pnginfo=text, optimize=True)
