"""Changed public files, which the substation signs and hands out while the daemons run."""
