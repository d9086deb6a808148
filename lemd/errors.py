"""The errors that lemd raises on purpose, each with its exit status."""

from __future__ import annotations


class LemdError(Exception):
    """The root of all of lemd's errors."""

    exit_status = 1


class InputError(LemdError):
    """A file or an option is at fault. Each problem names the file, the place and the cure."""

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class PriceError(InputError):
    """A day's prices are missing or at fault. Prices are public, so the message may be logged."""


class ClearingError(LemdError):
    """A market is infeasible or did not converge. The message holds public facts alone."""


class OwnProblemError(ClearingError):
    """One node's own limits contradict each other. The others can clear without it."""


class VerificationError(LemdError):
    """A transcript or a statement does not hold."""


class PeerError(LemdError):
    """Other parties fell silent or broke the protocol."""

    def __init__(self, message: str, *peers: str) -> None:
        super().__init__(message)
        self.peers = peers


class FaultError(PeerError):
    """This node has seen for itself that `peers` broke the protocol."""


class CheckError(PeerError):
    """A check failed, and does not show whose fault that is."""
