"""Models: from a scan to the problem that a reconstructor solves."""
