"""The daemon: clock, store and status. It does the protocol's I/O."""
