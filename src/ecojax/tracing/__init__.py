"""Reading the traces of functions. This and `runtime` hold what rests on JAX's undocumented behaviour."""
