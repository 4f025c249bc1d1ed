"""Tables of observations: readers and bundled data."""
