"""The compiled search of the network of movers and firms."""
