"""Names for the kinds of value that pass between the packages."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    import scipy.sparse as sp
    from torch import Tensor

    from gpgraph.graphs import Graph

# A number, or an array of them.
Values: TypeAlias = float | np.ndarray
# Numbers as a user may give them.
Numbers: TypeAlias = "float | Iterable[float] | np.ndarray | pd.Series | pd.DataFrame | Tensor"
# Node labels, or a DataFrame with a `node` column and covariates. None means every node.
Nodes: TypeAlias = "Hashable | Iterable[Hashable] | pd.DataFrame | None"
# A `Graph`, or anything that `Graph` accepts.
GraphLike: TypeAlias = "Graph | nx.Graph | sp.sparray | np.ndarray | pd.DataFrame | Tensor"
# What a torch.autograd.Function keeps for its backward pass: any attributes that it likes.
Context: TypeAlias = Any
RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None
