# %% [markdown]
# # Sensor histories and streams
#
# The table is yearly growth of income per head in 48 US states, 1950 to 2009, from libpysal's examples. We hide four
# states altogether and a fifth of the other cells.

# %%
import numpy as np
import pandas as pd
from libpysal.examples import get_path

import gpgraph
from gpgraph.metrics import rmse, scores

income = pd.read_csv(get_path("usjoin.csv"), index_col="Name").drop(columns="STATE_FIPS").rename(columns=int).T
graph = gpgraph.Graph(gpgraph.read_graph(get_path("states48.gal")).adjacency, nodes=income.columns)
growth = 100 * np.log(income).diff().loc[1950:]
Y = growth.where(np.random.default_rng(0).random(growth.shape) > 0.2)
Y[["Ohio", "Georgia", "Utah", "Vermont"]] = np.nan
hidden = growth.where(Y.isna())

# %% [markdown]
# ## A history
#
# `KernelGraphRegressor` sees the whole table at once. With no features, `X` is None and its time kernel works on the
# years themselves.

# %%
history = gpgraph.KernelGraphRegressor(graph).fit(None, Y)
mean, std = history.reconstruct(return_std=True)
print(scores(hidden, mean, std))
print(pd.Series(history.summary_).round(2))
print(f"each year's mean, for comparison: {rmse(hidden, (0 * growth).add(Y.mean(axis=1), axis=0)):.2f}")

# %%
figure = gpgraph.plotting.plot_series(mean, std, Y, ["Texas", "Ohio"])
figure.savefig("growth.png")
figure

# %% [markdown]
# ## A stream
#
# A Kalman filter never looks ahead, and its cost per step does not grow. It learns from the first thirty years.

# %%
stream = gpgraph.KrigedKalmanFilter(graph).fit(Y.loc[:1979])
print(scores(hidden.loc[1980:2008], *stream.filter(Y.loc[1980:2008], return_std=True)))

# %% [markdown]
# Each reading gets a surprise score. Here a typing error slips into the last year.

# %%
row = Y.loc[2009].dropna()
row["Nevada"] = 25.0
stream.update(row)
print(stream.surprise_.abs().nlargest(2).round(1))

# %% [markdown]
# A forecast is a whole distribution, so it also gives chances: here, that income falls in each of the next two years.

# %%
ahead = stream.forecast_distribution(2)
print(ahead.cdf(0.0)[["Texas", "Ohio"]].round(2))
