"""Where a subject's values live. Each kind of outcome gives a graph, rows and a writer."""
