"""The AC power flow of an imported network at its source's own loads."""

import numpy as np

from lemd.analysis.ac_flow import AcGrid
from lemd.importers.grids.feeder import reduce_network


def imported_flow(network):
    """By the source's bus: its voltages by phase, and the loading of the line that feeds it."""
    feeder = reduce_network(network)
    items = [item for item in network.injectors if item.bus in feeder.place]
    state = AcGrid(feeder.grid, [(feeder.place[i.bus], i.phases) for i in items]).solve(
        np.array([[item.generation_kw - item.demand_kw] for item in items]),
        np.array([[item.reactive_kvar] for item in items]),
    )
    voltage_pu, loading_percent = {}, {}
    for bus, place in feeder.place.items():
        row = feeder.grid.number[place]
        voltage_pu[bus] = state.voltage_pu[row, :, 0] * feeder.voltage_factor[place]
        loading_percent[bus] = state.loading_percent[row, :, 0].max()
    return voltage_pu, loading_percent
