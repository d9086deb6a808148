"""Run the secure method's own steps with sums taken in the clear, and keep all that each node sees.

A secure run opens the same values but for rounding, and takes many times as long.
"""

from dataclasses import dataclass, field

from lemd.clearing.clear import _answer
from lemd.clearing.drop_outs import Memory
from lemd.clearing.exchange import Combine, Progress
from lemd.clearing.methods import method_for


@dataclass
class Recording:
    """`rounds` has, for each linear round, every member's request and answer."""

    public: object
    private: dict
    rounds: list = field(default_factory=list)
    memories: dict = field(default_factory=dict)
    cleared: dict = field(default_factory=dict)

    def session(self, absent=(), iterations=None):
        """Clear without the `absent` nodes. After so many `iterations` the session breaks off."""
        members = tuple(node for node in self.private if node not in absent)
        sides = {
            node: method_for(self.public, members, secure=True, memory=self._memory(node))(
                self.private[node]
            )
            for node in members
        }
        answers, self.cleared = dict.fromkeys(members), {}
        while True:
            requests = {}
            for node, side in sides.items():
                try:
                    requests[node] = side.send(answers[node])
                except StopIteration as stop:
                    self.cleared[node] = stop.value
            first = requests.get(members[0])
            if self.cleared or (isinstance(first, Progress) and first.iteration == iterations):
                return self
            answers = _answer(requests, None)
            if isinstance(first, Combine):
                self.rounds.append((requests, answers))

    def _memory(self, node):
        return Memory(self.memories.get(node), lambda opened: self.memories.update({node: opened}))
