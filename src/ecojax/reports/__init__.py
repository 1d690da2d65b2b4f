"""The HTML report, and the reproduction of each paper."""
