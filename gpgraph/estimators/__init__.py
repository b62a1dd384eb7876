"""Labels and tables in, labels and tables out. Import the estimators from `gpgraph` itself."""
