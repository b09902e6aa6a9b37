"""The compiled passes over the network of movers and firms."""
