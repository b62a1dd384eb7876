"""A Gaussian process for long histories of many sensors: a vector autoregression with the graph as its prior."""
