"""The paper's Consensus ADMM, in which neighbours average their copies."""

from lemd.clearing.neighbour.layout import OPENINGS, shown_limits, shown_nodes

__all__ = ["OPENINGS", "shown_limits", "shown_nodes"]
