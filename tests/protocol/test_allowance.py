"""The ledger of allowances, under any interleaving of groups, releases, messages and departures."""

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from asyncmpc.protocol.allowances import Allowance
from asyncmpc.protocol.payload import NOBODY, AgentSet

AGENTS = 4
agents = st.integers(0, AGENTS - 1)
SETTINGS = settings(
    max_examples=150,
    stateful_step_count=30,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)


class Ledger(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.allowances = [Allowance(agent, np.ones(2)) for agent in range(AGENTS)]
        self.plans = [None] * AGENTS  # The plan of the group that each agent is in.
        self.sent = []

    @rule(members=st.sets(agents, min_size=1), seed=st.integers(0, 99))
    def form_a_group(self, members, seed):
        members = [each for each in members if not self.allowances[each].acquired]
        if members:
            total = sum(self.allowances[each].amount for each in members)
            parts = np.random.default_rng(seed).dirichlet(np.ones(len(members)), 2).T * total
            plan = dict(zip(members, parts, strict=True))
            for each in members:
                self.allowances[each].give_up()
                self.plans[each] = plan

    @rule(agent=agents)
    def get_the_certificate(self, agent):
        plan, allowance = self.plans[agent], self.allowances[agent]
        if plan and not allowance.is_pending and not allowance.acquired:
            allowance.release(AgentSet.of(plan), plan[agent])
            self.sent.append((plan, allowance.releasers))

    @rule(agent=agents, choice=st.integers(0, 99))
    def hear_any_message_ever_sent(self, agent, choice):
        if mail := [heard for plan, heard in self.sent if plan is self.plans[agent]]:
            self.allowances[agent].hear(mail[choice % len(mail)])
            self.sent.append((self.plans[agent], self.allowances[agent].releasers))

    @rule(agent=agents)
    def reach_the_deadline(self, agent):
        self.allowances[agent].give_up()
        self.plans[agent] = None

    @invariant()
    def the_allowances_keep_the_limit(self):
        assert (sum(each.amount for each in self.allowances) <= AGENTS + 1e-12).all()


@pytest.mark.slow
def test_allowances_never_sum_to_more_than_the_limit():
    run_state_machine_as_test(Ledger, settings=SETTINGS)


def test_they_do_if_one_may_acquire_before_all_have_released(monkeypatch):
    hear = Allowance.hear
    monkeypatch.setattr(Allowance, "hear", lambda self, _: hear(self, self._members or NOBODY))
    with pytest.raises(AssertionError):
        run_state_machine_as_test(Ledger, settings=SETTINGS)
