"""What the monitor's loop asks of whoever feeds the store."""

from collections.abc import Sequence

from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store

from ..result.decision import Decision


class ChainSource:
    """Whoever feeds the store. This one stands for other people's samplers, which need nothing from us."""

    managed = False
    paced = False
    # Chains that are started together do not open in the same instant.
    latecomer_seconds = 2.0

    def prepare(self, max_seconds: float | None) -> None:
        """Called first, before the monitor locks or changes the store. It may refuse the store."""

    def begin(self, snapshot: Sequence[StoredChain], previous: Decision) -> None:
        """Called once the monitor's lock is taken."""

    def poll(self) -> None:
        """Called before each look at the store."""

    def is_behind(self) -> bool:
        """The store lacks draws that were made before this look began, so the monitor should not judge it yet."""
        return False

    def pending(self) -> set[str]:
        """Chains that will gain draws, even if the store does not show them running."""
        return set()

    def queued(self) -> set[str]:
        """Those of them that wait for their turn, and so cannot be late."""
        return set()

    def obey(self, decision: Decision) -> None:
        """Called after each decision is published."""

    def finish(self) -> None:
        """Called last, however the loop ends."""

    def why_no_draws(self, store: Store) -> str:
        return f"Waiting for the first draws in {store.path}."

    def remarks(self, decision: Decision) -> tuple[str, ...]:
        """Warnings for the final result."""
        return ()

    def close(self) -> None:
        """Give up what `prepare` took. It is called however the run ends."""
