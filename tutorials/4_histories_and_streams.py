# %% [markdown]
# # Sensor histories and streams
#
# The table is yearly growth of income per head in 48 US states, 1970 to 2009, from libpysal's examples. We hide four
# states altogether and one in twenty of the other cells.

# %%
import numpy as np
import pandas as pd
from libpysal.examples import get_path

import gpgraph
from gpgraph.metrics import rmse, scores

table = pd.read_csv(get_path("usjoin.csv"), index_col="Name")
income = table.drop(columns="STATE_FIPS").rename(columns=int).T  # years by states
borders = gpgraph.read_graph(get_path("states48.gal"))
graph = gpgraph.Graph(borders.adjacency, nodes=income.columns)
growth = 100 * np.log(income).diff().loc[1970:]
Y = growth.where(np.random.default_rng(0).random(growth.shape) > 0.05)
Y[["Ohio", "Georgia", "Utah", "Vermont"]] = np.nan
hidden = growth.where(Y.isna())

# %% [markdown]
# ## A history
#
# A model of a history sees the whole table at once. Forty rows are few, which suits `KernelGraphRegressor`. For
# hundreds of rows, use `SpaceTimeRegressor`. The years have no features, so the first argument of `fit` is None.

# %%
history = gpgraph.KernelGraphRegressor(graph).fit(None, Y)
mean, std = history.reconstruct(return_std=True)
print(pd.Series(history.summary_).round(2))
print(pd.Series(scores(hidden, mean, std)).round(2))
yearly_mean = pd.DataFrame(dict.fromkeys(Y.columns, Y.mean(axis=1)))
print(f"RMSE of each year's mean, for comparison: {rmse(hidden, yearly_mean):.2f}")

# %%
figure = gpgraph.plotting.plot_series(mean, std, Y, ["Texas", "Ohio"])
figure.savefig("growth.png")

# %% [markdown]
# ## A stream
#
# A Kalman filter never looks ahead, and its cost per step does not grow. It learns from the first thirty years.

# %%
stream = gpgraph.KrigedKalmanFilter(graph).fit(Y.loc[:1999])
mean, std = stream.filter(Y.loc[2000:2008], return_std=True)
print(pd.Series(scores(hidden.loc[2000:2008], mean, std)).round(2))

# %% [markdown]
# `surprise_` says how many standard deviations each reading was from its prediction. Here we put a typing error into
# the last year.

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
