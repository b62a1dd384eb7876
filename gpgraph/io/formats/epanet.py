"""Water networks in EPANET's .inp format, through wntr."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.io import text, values
from gpgraph.io.edges import EdgeList, attribute_table
from gpgraph.io.matching import own_ids
from gpgraph.io.text import FileOptions


def read_epanet(data: bytes, path: object, options: FileOptions) -> EdgeList:
    """The links of a water network.

    Args:
        data: the file's text, as UTF-8.
        path: for messages.
        options: what the user has said about it.

    Returns:
        Its pipes, pumps and valves, with lengths in metres. Pumps and valves have the length 0.
    """
    wntr = text.optional("wntr", path, "water")
    refusal = f"{path} is not a valid EPANET file: open it in EPANET to find the fault, and export it again."
    with tempfile.TemporaryDirectory() as folder, text.parsing(refusal), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about curves and hydraulic options, which play no part here
        decoded = Path(folder, "network.inp")
        decoded.write_bytes(data)
        model = wntr.network.WaterNetworkModel(str(decoded))
    places = {name: tuple(node.coordinates) for name, node in model.nodes()}
    links = [link for _, link in model.links()]
    cells = pd.DataFrame(
        {
            "edge": [link.name for link in links],
            "length": [getattr(link, "length", 0.0) for link in links],
            "link_type": [link.link_type for link in links],
            "diameter": [getattr(link, "diameter", np.nan) for link in links],
            "roughness": [getattr(link, "roughness", np.nan) for link in links],
        }
    )
    nodes = None
    if len(set(places.values())) > 1:  # wntr puts nodes with no coordinates at the origin
        nodes = attribute_table(path, options, pd.DataFrame(list(places.values()), columns=["x", "y"]), "node")
        if any(link.vertices for link in links):
            courses = ([places[link.start_node_name], *link.vertices, places[link.end_node_name]] for link in links)
            cells["geometry"] = [f"LINESTRING ({', '.join(f'{x} {y}' for x, y in each)})" for each in courses]
    names = pd.Index(list(places), dtype=str)
    return EdgeList(
        [own_ids(values.clean_ids(names))],
        names.get_indexer([link.start_node_name for link in links]),
        names.get_indexer([link.end_node_name for link in links]),
        attribute_table(path, options, cells, "link"),
        both_ways=np.ones(len(links), dtype=bool),
        nodes=nodes,
        distances_in="length",
    )
