"""Follow the tutorials and keep their pictures: `python -m docs.make_tutorials [TUTORIAL ...]`.

It also prints the commands' output, which the tutorials quote.
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

from docs.examples import run_examples

_DOCS = Path(__file__).parent
_LARGEST_PX = (1100, 800)

# Each picture is a file that the tutorial writes, or the figure of a report whose caption starts so.
PICTURES = {
    "image-set": {"tutorial-preview.jpg": "sequence/preview.png", "tutorial-training.jpg": "training.png"},
    "centroiding": {"tutorial-sources.jpg": "sources.png", "tutorial-bench.png": "bench/flux_e.png"},
    "star-tracker": {"tutorial-orion.jpg": "orion/preview.png", "tutorial-attitude.png": "grades/axes.png"},
    "trade-study": {"tutorial-predict.png": "predicted/errors.png"},
    "frames-to-orbit": {
        "overview.jpg": "first/report.html#Frame",
        "tutorial-light.png": "first/report.html#The light of",
        "tutorial-fixes.png": "first/report.html#Each epoch",
    },
}


def _picture(folder: Path, source: str) -> Image.Image:
    name, _, caption = source.partition("#")
    if not caption:
        return Image.open(folder / name)
    figures = re.findall(r'png;base64,([^"]+).*?<figcaption>(.*?)<', (folder / name).read_text(), re.S)
    encoded = next(encoded for encoded, text in figures if text.startswith(caption))
    return Image.open(io.BytesIO(base64.b64decode(encoded)))


if __name__ == "__main__":
    for tutorial in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder:
            print(run_examples(_DOCS / "tutorials" / f"{tutorial}.md", Path(folder)))
            for name, source in PICTURES[tutorial].items():
                picture = _picture(Path(folder), source).convert("RGB")
                picture.thumbnail(_LARGEST_PX, Image.Resampling.LANCZOS)
                # A palette makes a plot's file three times smaller.
                picture = picture.quantize() if name.endswith(".png") else picture
                picture.save(_DOCS / "images" / name, quality=85, optimize=True)
