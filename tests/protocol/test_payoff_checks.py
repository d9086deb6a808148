"""A false reserve price from the substation itself, which no relay has changed."""

from dataclasses import replace

import numpy as np
import pytest
from sessions import run_parties

from harness.markets import DAY, random_case
from lemd.errors import CheckError
from lemd.protocol.clearing import clear
from lemd.protocol.payoffs import commit_payoffs


async def test_a_reserve_price_that_does_not_fit_its_shares_is_refused():
    case = random_case(11, 3, tight=False)
    public, nodes = case.public(DAY), case.private(DAY)

    async def party(session):
        cleared = await clear(session, public, nodes[session.me], lambda _: None)
        price = cleared.summary.reserve_price * np.where(np.arange(24) == 12, 1.01, 1)
        false = replace(cleared, summary=replace(cleared.summary, reserve_price=price))
        await commit_payoffs(session, public, session.identity, "0" * 16, false)

    with pytest.raises(CheckError, match="reserve price"):
        await run_parties(3, party)
