"""Control messages between two routers, through a relay that keeps all it has seen."""

from types import SimpleNamespace

from sessions import identities

from lemd.transport.mesh import Topology
from lemd.transport.router import Router


class Relay:
    def __init__(self):
        self.keys, self.routers, self.kept, self.heard = identities("abr"), {}, [], []

    def boot(self, node):
        mesh = SimpleNamespace(
            identity=self.keys[node],
            topology=Topology(node, ("a", "b", "r"), ("r",)),
            links={"r": None},
            send=lambda _, kind, payload: self.pass_on("ab"[node == "a"], kind, payload),
        )
        router = self.routers[node] = Router(mesh)
        router.on_message = lambda _, body: self.heard.append(body)
        return router

    def pass_on(self, *message):
        self.kept.append(message)
        self.routers[message[0]].mesh.on_frame("r", *message[1:])

    def replay(self):
        for message in [*self.kept, *reversed(self.kept)]:
            self.pass_on(*message)


def test_no_message_counts_twice_whoever_restarts():
    relay = Relay()
    relay.boot("b")
    relay.boot("a").send("b", "first boot")
    relay.boot("a").send("b", "second boot")
    relay.replay()
    assert relay.heard == ["first boot", "second boot"]

    # The same holds for a daemon of another market, even one with the same keys.
    relay.boot("b")
    relay.replay()
    relay.routers["a"].send("b", "afterwards")
    relay.routers["b"].send("a", "answer")
    assert relay.heard[2:] == ["afterwards", "answer"]
