"""Put a daemon on the steered clock, and let that clock wait for it.

`python -m harness.pilot.steering CLOCK SPEED ...` runs `lemd ...` so in a new interpreter.
"""

import sys

from harness.steered_clock import SteeredClock


def steer(clock_path, speed):
    """This process's daemon will answer a ping once it has acted on all messages before it."""
    from lemd.adapters.mqtt.home import LiveHome

    SteeredClock(clock_path, speed).hook()
    build, tick, pings = LiveHome.__init__, LiveHome._tick, []

    def built(home, wiring, *more):
        build(home, wiring, *more)

        def pinged(topic, payload, retained):
            pings.append((f"pilot/pong/{wiring.own.id}", payload.decode()))
            home._changed.set()

        home.broker.subscribe(f"pilot/ping/{wiring.own.id}", pinged)

    def ticked(home, *arguments):
        tick(home, *arguments)
        while pings:
            home.broker.publish(*pings.pop(0))

    LiveHome.__init__, LiveHome._tick = built, ticked


if __name__ == "__main__":
    from lemd.cli import main

    steer(sys.argv.pop(1), float(sys.argv.pop(1)))
    main()
