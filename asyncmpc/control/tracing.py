"""Write what one agent does into the trace of its step."""

from asyncmpc.protocol.certificate import Judgement
from asyncmpc.protocol.negotiation import Negotiation
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.clock import Clock


class Tracer:
    def __init__(self, recorder: Recorder, name: str, clock: Clock) -> None:
        self._recorder = recorder
        self._name = name
        self._clock = clock
        self._solver_calls = 0
        self._judgement: Judgement | None = None

    def note_update(self, negotiation: Negotiation, started: float) -> None:
        called_solver = negotiation.log.solver_calls > self._solver_calls
        self._solver_calls = negotiation.log.solver_calls
        now = self._clock.now()
        self._recorder.update(self._name, started, now, negotiation.prices, called_solver)
        if variables := negotiation.variables():
            self._recorder.record(self._name, now, variables)

    def note_check(self, judgement: Judgement | None) -> None:
        """Each is recorded once, however often it is noted."""
        if judgement is not None and judgement is not self._judgement:
            self._judgement = judgement
            self._recorder.check(self._name, self._clock.now(), judgement)
