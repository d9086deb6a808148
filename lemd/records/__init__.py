"""What is stored or sent, as types with versioned codecs."""
