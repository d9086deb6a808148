"""Other tools' grid models, read into one `Network` and reduced to a market's radial grid."""
