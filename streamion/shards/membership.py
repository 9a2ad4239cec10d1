"""What the estimator knows of its shards, from their reports. The caller passes the time in."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from streamion.base.problems import Problem
from streamion.net.status import StreamStatus
from streamion.shards.protocol import MAX_SHARDS, REPEAT_S, Report, Shard

SILENCE_S = 10 * REPEAT_S
_MAX_MEMBERS = 2 * MAX_SHARDS
_NONE_REPORTED = Problem(
    "shards", "none has reported", "start `streamion run --role ingest` with the same broker", part="shards"
)


@dataclass(slots=True)
class _Member:
    report: Report
    heard_s: float
    running: bool = True


class Membership:
    """The shards that have reported. Their number is that given by the one that started last."""

    def __init__(self) -> None:
        self._members: dict[int, _Member] = {}

    def hear(self, report: Report, now_s: float) -> None:
        self._members[report.sender] = _Member(report, now_s)
        if len(self._members) > _MAX_MEMBERS:
            del self._members[min(self._members, key=lambda sender: self._members[sender].heard_s)]

    def leave(self, sender: int) -> None:
        if sender in self._members:
            self._members[sender].running = False

    def expire(self, now_s: float) -> None:
        """Note silent shards as stopped. One is kept until it is replaced, so its streams show as down."""
        for member in self._members.values():
            member.running &= now_s - member.heard_s <= SILENCE_S
        missing = self.missing()
        last = {member.report.shard: sender for sender, member in self._members.items()}
        self._members = {
            sender: member
            for sender, member in self._members.items()
            if member.running or (member.report.shard in missing and last[member.report.shard] == sender)
        }

    def missing(self) -> list[Shard]:
        running = self._running()
        known = running or [member.report for member in self._members.values()]
        count, present = known[-1].shard.count if known else 0, {report.shard for report in running}
        return [Shard(index, count) for index in range(count) if Shard(index, count) not in present]

    @property
    def complete(self) -> bool:
        return bool(self._running()) and not self.missing()

    @property
    def stations(self) -> int:
        return sum(report.stations for report in self._running())

    def all_among(self, senders: Collection[int]) -> bool:
        """Whether every shard runs, and is one of these or has no station."""
        return self.complete and all(each.sender in senders or not each.stations for each in self._running())

    def statuses(self) -> list[StreamStatus]:
        """All shards' streams. One that several open is down if it is down at any."""
        found: dict[str, StreamStatus] = {}
        for report in self._running():
            for stream in report.streams:
                if stream.name not in found or not stream.up:
                    found[stream.name] = stream
        for member in self._members.values():
            reason = f"its shard, {member.report.shard}, is not running"
            for stream in member.report.streams:
                if stream.name not in found:
                    found[stream.name] = replace(
                        stream, up=False, reason=reason, cause="other", latency_s=None
                    )
        return [found[name] for name in sorted(found)]

    def problems(self) -> list[Problem]:
        running = self._running()
        found = [] if self._members else [_NONE_REPORTED]
        for shard in self.missing():
            text = "it is not running, or cannot reach the broker"
            found.append(Problem("shards", text, "start it, or read its log", part=f"shard {shard}"))
        for shard, copies in Counter(report.shard for report in running).items():
            if copies > 1:
                advice = "give each process its own --shard"
                found.append(Problem("shards", f"it runs {copies} times", advice, part=f"shard {shard}"))
        if len(counts := sorted({report.shard.count for report in running})) > 1:
            text = f"some are of {counts[0]} and some of {counts[-1]}"
            found.append(Problem("shards", text, "give all the same N", part="shards"))
        return found + list(dict.fromkeys(problem for report in running for problem in report.problems))

    def _running(self) -> list[Report]:
        return [member.report for member in self._members.values() if member.running]
