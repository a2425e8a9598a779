"""Draw the README's picture, which is the first one in a run's report: `python docs/make_overview.py`."""

import base64
import re
import tempfile
from pathlib import Path

import cv2
import numpy as np

import ccns

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        ccns.run(ccns.load_scenario("default", {"run.duration_s": 15}), folder)
        encoded = re.findall(r'image/png;base64,([^"]+)', (Path(folder) / "report.html").read_text())[0]
    picture = cv2.imdecode(np.frombuffer(base64.b64decode(encoded), np.uint8), cv2.IMREAD_COLOR)
    cv2.imwrite(
        str(Path(__file__).parent / "images" / "overview.jpg"), picture, [cv2.IMWRITE_JPEG_QUALITY, 88]
    )
