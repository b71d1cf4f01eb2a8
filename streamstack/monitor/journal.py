"""A monitor's decisions in its store: the one that stands, and the history."""

import sys
import time
from dataclasses import replace

from streamstack_storage.store import Store, files_of

from ..result.decision import Decision
from .state import State
from .verdicts import Basis, history, standing_decision

_ORDERS = ("action", "status", "add_chains", "stop_chains", "target_draws", "min_draws_scored")


class Journal:
    """Only the holder of the monitor's lock makes one."""

    def __init__(self, store: Store) -> None:
        self._files, self._started = files_of(store), time.time()
        self.history, self.last = list(history(store)), standing_decision(store)

    def resumed(self, state: State) -> State:
        """An opening state, with the orders of the store's last monitor."""
        if self.last is None:
            return state
        last, most, look = self.last, state.policy.max_draws or sys.maxsize, state.orders.target
        floor = min(max(state.first_floor, last.min_draws_scored or 0), most)
        target = look and min(max(look, last.next_target_draws or last.target_draws or 0, floor), most)
        orders = replace(state.orders, floor=floor, target=target, stop_chains=last.stop_chains)
        if last.next_target_draws and target != look:
            orders = replace(orders, target=look, next_target=target)
        return replace(state, orders=orders)

    def publish(self, decision: Decision, basis: Basis, modes: list[list[str]]) -> Decision:
        """Returns the decision as it stands, with its time. The modes' chains are kept for `status`."""
        if self.last and not decision.weights:  # there is no stack yet, and the earlier cuts stay
            decision = replace(decision, discard=self.last.discard, burn_in=self.last.burn_in)
        if self.last is None or replace(decision, time=self.last.time).to_dict() != self.last.to_dict():
            self.last = replace(decision, time=time.time())
            if self._is_news(self.last):
                self._files.control.remember(self.last.to_dict())
                self.history.append(self.last)
        stored = {**self.last.to_dict(), "basis": basis.to_dict(), "modes": modes}
        if stored != self._files.standing_decision():
            self._files.control.publish(stored)
        return self.last

    def _is_news(self, decision: Decision) -> bool:
        """Updates that change only figures thin out, so that a run of weeks keeps a small history."""
        last = self.history[-1] if self.history else None
        if last is None or decision.action == "stop" or decision.time - last.time >= (last.time - self._started) / 100:
            return True
        return any(getattr(decision, name) != getattr(last, name) for name in _ORDERS)
