"""Other tools' grid models, read into one `ImportedGrid` and reduced to a market's radial grid."""
