"""2,500 steps of chargers, homes and heat pumps with every feature, judged by their own physics"""

from pathlib import Path

from benchmarks.outages import campaign
from tests.helpers.random_devices import STEPS, random_run


def run(out: Path) -> None:
    campaign(random_run, 2_500 // STEPS)
