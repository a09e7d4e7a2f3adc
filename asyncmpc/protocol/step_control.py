"""The automatic step of `apdg`, tuned from what each failed check shows."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.protocol.certificate import Findings

T = dict(start=0.6, up=1.3, down=0.7, cap=0.85, relax=1.05, patience=3, fall=0.9)


@dataclass(frozen=True, slots=True)
class StepControl:
    """All agents hold the same one in a check; messages carry it for those who missed a verdict."""

    step: float = 0.6
    ceiling: float = 1e9
    best_noise: float = 1e300
    stuck: int = 0

    def after(self, findings: Findings) -> "StepControl":
        least, most = findings.least_slack, findings.most_slack
        relevant = (least < 0) | (findings.price > 0)
        noise = float(np.linalg.norm((most - least)[relevant]))
        signal = float(np.linalg.norm(np.maximum(np.maximum(least, -most), 0)[relevant]))
        if signal > noise:
            ceiling = self.ceiling * T["relax"]
            return StepControl(min(T["up"] * self.step, ceiling), ceiling)
        if noise < T["fall"] * self.best_noise:
            return StepControl(self.step, self.ceiling, noise)
        if self.stuck + 1 < T["patience"]:
            return StepControl(self.step, self.ceiling, self.best_noise, self.stuck + 1)
        return StepControl(T["down"] * self.step, T["cap"] * self.step, noise)
