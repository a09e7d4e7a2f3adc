"""What runs an algorithm of the user's own, in an experiment and in a controller alike.

agent.py        The one object that an algorithm is written against
responses.py    That agent's own problem
mailbox.py      Its messages, and rounds of them
watchdog.py     What notices that it lets no time pass
function.py     The function itself: its name, and the fleets on which it can be certified
runner.py       Its task beside a controller's `Step`, which `protocol/assurance.py` checks
"""
