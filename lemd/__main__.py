"""`python -m lemd` is the `lemd` command."""

from lemd.cli import main

main()
