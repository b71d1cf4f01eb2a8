"""Tell which running chains nobody should wait for. Times are those at which the monitor saw them gain draws."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from streamstack_storage.chain import Record

_GRACE_SECONDS = 5.0
_SLOWER = 4.0
# A chain hangs once it has been silent for this many times its longest earlier silence. Where it has shown no pace
# yet, or no other chain moves either, it gets this many graces too.
_SILENCES, _GRACES_IN_DOUBT = 20.0, 120.0


@dataclass(frozen=True)
class ChainState:
    name: str
    draws: int
    # It may still gain draws. A `queued` chain waits to be continued, which is no fault of its own.
    live: bool
    queued: bool = False
    # By its own clock, how long it took to its first draw, and its draws a second after that.
    warm_up_seconds: float | None = None
    pace: float | None = None


@dataclass(frozen=True)
class Track:
    """When a chain was first seen, first gained draws and last did, each with its length then."""

    start: tuple[float, int]
    first_gain: tuple[float, int] | None
    last: tuple[float, int]
    longest_silence: float = 0.0

    @property
    def pace(self) -> float | None:
        """Draws a second. Draws that came all at once, as from a finished file, show none."""
        if self.first_gain is None or self.last[0] <= self.first_gain[0]:
            return None
        return (self.last[1] - self.first_gain[1]) / (self.last[0] - self.first_gain[0])


def tracked(
    tracks: Mapping[str, Track], chains: Sequence[ChainState], round_started: float, now: float
) -> dict[str, Track]:
    found = {}
    for chain in chains:
        track, seen = tracks.get(chain.name), (now, chain.draws)
        if track is None or chain.queued:
            track = Track(seen, None, seen)
        elif chain.draws > track.last[1]:
            silence = now - max(track.last[0], round_started) if track.first_gain else 0.0
            track = replace(
                track,
                first_gain=track.first_gain or seen,
                last=seen,
                longest_silence=max(track.longest_silence, silence),
            )
        found[chain.name] = track
    return found


def _hangs(track: Track, silent: float, others_need: float | None) -> bool:
    """`others_need` is the time that the chains which do move would be given, if there are any."""
    if track.first_gain is None:
        return others_need is not None and silent > _GRACES_IN_DOUBT * _GRACE_SECONDS + _SILENCES * others_need
    # A chain that gives its draws in blocks may need as long for the second as it did for the first.
    own_need = _SLOWER * (track.first_gain[0] - track.start[0]) + _SILENCES * track.longest_silence
    grace = _GRACES_IN_DOUBT * _GRACE_SECONDS if others_need is None else _GRACE_SECONDS + others_need
    return silent > grace + own_need


def late_in_round(
    chains: Sequence[ChainState], tracks: Mapping[str, Track], target: int, round_started: float, now: float
) -> tuple[set[str], set[str]]:
    """The paced chains that are slow, and those that hang.

    Once half have reached the target, the rest get a few times as long as those took.
    """
    done = [tracks[chain.name] for chain in chains if chain.draws >= target]
    took = [track.last[0] - track.start[0] for track in done if track.first_gain]
    behind = {c.name: tracks[c.name] for c in chains if c.draws < target and c.live and not c.queued}
    usual = (_SLOWER - 1) * statistics.median(took) if took else None
    hung = {name for name, track in behind.items() if _hangs(track, now - max(track.last[0], round_started), usual)}
    if usual is None or len(took) < len(behind):
        return set(), hung
    return {name for name, t in behind.items() if now - max(t.start[0], round_started) > _GRACE_SECONDS + usual}, hung


def late_by_pace(
    chains: Sequence[ChainState], tracks: Mapping[str, Track], since: float, now: float
) -> tuple[set[str], set[str]]:
    """The free-running chains that are slow, and those that hang.

    A slow one is far short of what a usual chain would have drawn in a quarter of its time.
    """
    running = {chain.name: tracks[chain.name] for chain in chains if chain.live and not chain.queued}
    warm_ups = [chain.warm_up_seconds for chain in chains if chain.warm_up_seconds is not None]
    patience = _GRACE_SECONDS + _SLOWER * statistics.median(warm_ups or [0.0])
    warming = [name for name, track in running.items() if not track.last[1]]
    late = set()
    if len(warming) <= sum(chain.draws > 0 for chain in chains):
        late = {name for name in warming if now - running[name].start[0] > patience}
    paces = {chain.name: pace for chain in chains if (pace := tracks[chain.name].pace or chain.pace)}
    if not paces:
        return late, set()
    # A user may have suspended all chains, so silence counts only while others move, or once some have ended.
    latest, some_ended = max(tracks[name].last[0] for name in paces), not running.keys() >= paces.keys()
    others_need = patience + _SLOWER * statistics.median(tracks[name].longest_silence for name in paces)
    hung = {
        name
        for name, track in running.items()
        if _hangs(track, latest - max(track.last[0], since), others_need)
        or (
            some_ended
            and track.last[1]
            and _hangs(track, now - max(track.last[0], since), None if track.first_gain else others_need)
        )
    }
    if 2 * len(paces) >= len(running):
        usual_pace = statistics.median_high(paces.values())
        usual_draws = statistics.median_high(tracks[name].last[1] for name in paces)
        late |= {
            name
            for name, track in running.items()
            if 0 < track.last[1] < usual_draws / 2
            and now - max(track.start[0], since)
            > patience + _SLOWER * (track.last[1] - track.start[1] + 1) / usual_pace
        }
    return late, hung


def rate(record: Record) -> float | None:
    """Draws a second since the chain was last opened."""
    if record.first_draw is None or record.last_draw is None or record.last_draw <= record.first_draw:
        return None
    return (record.draws - record.opened_draws - 1) / (record.last_draw - record.first_draw)


def shown_rate(record: Record) -> float | None:
    """Only of a running sampler: a followed file's record times our copying."""
    return rate(record) if record.state == "running" and "file" not in record.notes else None
