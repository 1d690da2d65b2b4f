"""Compiling and caching, and the devices and the precision that code runs with."""
