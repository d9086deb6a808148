"""Made-up markets and real daemons on loopback, which the tests and the scripts share."""
