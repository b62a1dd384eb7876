# %% [markdown]
# # A first regression
#
# Income per head in the 48 contiguous US states, from libpysal's examples. States that share a border are neighbours.
# We hide a third of them and predict their income, with error bars.

# %%
import numpy as np
import pandas as pd
from libpysal.examples import get_path

import gpgraph

income = pd.read_csv(get_path("usjoin.csv"), index_col="Name")["2009"] / 1000
borders = gpgraph.read_graph(get_path("states48.gal"))  # its nodes are the table's row numbers
graph = gpgraph.Graph(borders.adjacency, nodes=income.index)
hidden = income.sample(16, random_state=0)
known = income.drop(hidden.index)

# %% [markdown]
# There is nothing to tune. `std` is the spread of a new reading, in thousands of dollars.

# %%
model = gpgraph.GraphGPRegressor(graph).fit(known.index, known)
print(pd.Series(model.hyperparameters_).round(2))
print(model.predict_table(hidden.index).assign(truth=hidden).round(1).head())

# %% [markdown]
# Does the graph help? Compare with a normal distribution that ignores it. Lower is better for the errors `rmse`, `nll`
# and `crps`, and `coverage` should be near 0.95.

# %%
mean, std = model.predict(hidden.index, return_std=True)
scores = {
    "graph": gpgraph.metrics.scores(hidden, mean, std),
    "no graph": gpgraph.metrics.scores(hidden, known.mean(), known.std()),
}
print(pd.DataFrame(scores).round(2))

# %% [markdown]
# We have no coordinates, so the picture places each state near its neighbours.

# %%
mean, std = model.predict(return_std=True)
figure = gpgraph.plotting.plot_regression(graph, mean, std, known.index, name="income")
figure.savefig("income.png")

# %% [markdown]
# Leave-one-out shows which readings their neighbours explain least, and `suggest` says where to measure next. Joint
# samples answer questions that error bars cannot, such as which hidden state is the richest.

# %%
print(model.leave_one_out().sort_values("z", key=abs).tail(3).round(1))
print("Measure next:", list(model.suggest(3)))
draws = model.sample(hidden.index, 2000)  # a row for each draw, and a column for each state
richest = hidden.index[np.argmax(draws, axis=1)]
print(richest.value_counts(normalize=True).head(3))
