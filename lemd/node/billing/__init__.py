"""Months: what a member opens to the biller, and what the biller keeps."""
