"""The substation's word on short steps and on the netted price, against the shared totals."""

from dataclasses import replace

import numpy as np
import pytest
from sessions import accusers, verdicts
from street import BUY_TARIFF, DAY, SELL_TARIFF, street

from lemd.market.settlement import reported
from lemd.protocol import regulation
from lemd.protocol.amounts import ALPHA_BITS, Units
from lemd.protocol.metering import Metered, whole_array
from lemd.records.clearing import uncleared

# The members' totals: importing more, exporting less, a change of side, then three in which the
# deviations cancel: importing, exporting and idle.
SCHEDULED_KW = np.resize([-4.0, 3.0, -1.0, -2.0, 2.0, 0.0], 24)
METERED_KW = np.resize([-5.0, 2.0, 3.0, -2.001, 2.001, 0.0], 24)


async def told(imbalance):
    public = street(2, step=60, settlement={"imbalance": imbalance}).public(DAY)
    blank = uncleared("0" * 16, public, "")
    cleared, units = replace(blank, record=replace(blank.record, failure=None)), Units(10.0, 3)

    async def party(session):
        # A public value is a share of itself.
        fine = whole_array(units.power(METERED_KW)) << ALPHA_BITS
        metered = Metered({"0": -fine, "1": fine, "2": 0 * fine}, [], {})
        schedules = {"0": units.power(-SCHEDULED_KW) + [2**ALPHA_BITS] * 24}
        said = reported(None, np.zeros(24))
        return await regulation.price_regulation(session, units, cleared, said, metered, schedules)

    return public, await verdicts(3, party)


async def test_the_true_price_passes():
    public, found = await told("netted")
    buy, sell = BUY_TARIFF, -SELL_TARIFF
    expected = public.prices.spot + np.resize([buy, sell, (buy + 3 * sell) / 4, buy, sell, 0], 24)
    assert found["2"].netted_per_mwh == pytest.approx(expected, abs=1e-4)
    assert found["2"].short[:3] == (True, True, False)


@pytest.mark.parametrize(
    ("step", "change"), [(0, -0.01), (1, 0.01), (2, 0.01), (2, -0.01), (3, -1), (4, 1), (5, 200)]
)
async def test_a_false_price_names_the_substation(step, change, monkeypatch):
    original = regulation.regulation

    def false(*arguments):
        state = original(*arguments)
        state.netted_per_mwh[step] += change
        return state

    monkeypatch.setattr(regulation, "regulation", false)
    assert accusers((await told("netted"))[1]) == {"0": 3}


@pytest.mark.parametrize("step", [0, 2])
async def test_a_false_short_step_names_the_substation(step, monkeypatch):
    original = regulation.regulation

    def false(*arguments):
        state = original(*arguments)
        return replace(state, short=tuple(s != (n == step) for n, s in enumerate(state.short)))

    monkeypatch.setattr(regulation, "regulation", false)
    assert accusers((await told("two-price"))[1]) == {"0": 3}
