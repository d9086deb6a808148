"""The daily state machine, free of I/O, and one module a phase."""
