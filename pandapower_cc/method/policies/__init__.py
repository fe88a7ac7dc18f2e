"""Variables that shape the response to errors, chosen with the dispatch."""
