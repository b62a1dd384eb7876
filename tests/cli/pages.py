"""Reading a page without a browser."""

import base64
import html
import json
import re
import zlib
from pathlib import Path

import numpy as np


def layers(path):
    """The values of each layer, flat, by name."""
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', Path(path).read_text(), re.S)[1])
    planes = {layer["name"]: zlib.decompress(base64.b64decode(layer["values"])) for layer in data["layers"]}
    return {name: np.frombuffer(each, "u1").reshape(8, -1).T.copy().view("<f8")[:, 0] for name, each in planes.items()}


def text(path):
    """What stands between the tags of the body."""
    body = Path(path).read_text().split("<body>")[1].split("<script")[0]
    return html.unescape(re.sub(r"<[^>]*>", " ", body))
