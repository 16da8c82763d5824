"""Keeps the elastic code's setting in step with the path, within the budget and the capacity."""

from math import inf

from midaslink.fec.elastic.encoder import ElasticEncoder

from ..routing.route import Routing
from ..terms.terms import Terms
from ..terms.timing import hiccup, playout_margin
from . import probing
from .budget import Budget
from .load import TOGETHER, Load
from .protection import Circumstances, Setting, choose

SOONEST, USUAL = 0.1, 0.5
"""Seconds between choices: after a new outage or while the path is full, and otherwise."""

HEADROOM = 0.85
"""The share of a bottleneck that messages and repairs together may fill. Beyond that, repairs feed
the congestion (RFC 9265)."""

FIRST_STEP = 0.1
"""The most repairs for each symbol until the first news of the path, which may be narrow."""

LEAD, LEAD_SHARE = 0.004, 1 / 25
"""Where messages follow each other within so many seconds, and this share of the deadline, each
takes along the repairs that would be due before the next. Both ends then wake a third less."""

REPAIR_EXTRA = 1.01
"""How much longer than a source packet its repair is."""


class Steering:
    def __init__(
        self,
        coder: ElasticEncoder,
        routing: Routing,
        terms: Terms,
        load: Load,
        budget: Budget,
        max_rate: float | None,
    ) -> None:
        self._deadline, self._margin = terms.deadline, playout_margin(terms)
        self._longest_span = coder.span - hiccup(terms.deadline)
        self.setting = Setting(self._longest_span)
        self.usual_gap = terms.deadline
        """Seconds between the messages that do not come together."""
        self.resend_slack = -inf
        """For how long after a packet has left a later one may show its loss, and a resend help."""
        self.turn = 0.0
        """Seconds that the latest messages waited behind other sessions. So will their repairs."""
        self.coder, self._load, self._budget = coder, load, budget
        self._routing, self._group = routing, routing.group
        self._chosen_for = routing.group.lead, False
        self._most_bytes = (max_rate or inf) / 8
        self._chosen_at = self._last_outage = -inf

    def can_spend(self, now: float) -> bool:
        return self._budget.can_spend(self._load.shape.payload_rate, now)

    def prepare(self, waited: float, now: float) -> None:
        """Set the encoder for messages that have waited so long."""
        spread = self._routing.spread
        if self._chosen_for != (chosen_for := (self._group.lead, self._routing.has_standby)):
            self._chosen_for, self._chosen_at = chosen_for, -inf
        if now >= self._chosen_at + SOONEST:
            self._review(now)
        coder, (span, burst, checks, _) = self.coder, self.setting
        if spread:
            span, checks = min(span, self._longest_span - spread.lag), max(checks, spread.repairs)
        if (burst or checks) and not self.can_spend(now):
            burst = checks = 0
        coder.span, coder.burst, coder.checks = max(span - waited - self.turn, 0), burst, checks

    def yield_to_queue(self, now: float) -> None:
        """Withdraw repairs that are making a queue."""
        wire_rate = self._load.shape.source_rate * (1 + self.setting.cost)
        if self.setting.cost and self._group.standing and wire_rate > self._group.rate:
            self._group.forget_faster_times()
            self.withdraw(now)

    def withdraw(self, now: float) -> None:
        """The path cannot even carry the messages, so it gets no repairs."""
        self.coder.cancel_repairs()
        self.setting, self._chosen_at = Setting(self._longest_span), now

    def _review(self, now: float) -> None:
        group, model = self._group, self._group.lead.model
        history = model.history
        last_outage = history.outages[-1].ended if history.outages else -inf
        news = last_outage > self._last_outage or group.full_at > self._chosen_at
        if not (news or now >= self._chosen_at + USUAL or history.age < USUAL):
            return
        self._chosen_at, self._last_outage = now, last_outage
        history.conclude()
        shape, affordable = self._load.review(), FIRST_STEP
        if shape.source_rate and history.age:
            rate = group.rate if group.standing or group.full_at > now - USUAL else inf
            room = HEADROOM * min(group.steady_rate, rate, self._most_bytes)
            most = min(room, self._budget.wire_rate(shape.payload_rate))
            affordable = (most / shape.source_rate - 1) / REPAIR_EXTRA
        rtt = inf if model.rtt is None else model.rtt + self._routing.lag
        self.usual_gap, self.resend_slack = shape.gap, self._longest_span - rtt
        lead = min(LEAD, LEAD_SHARE * self._deadline)
        self.coder.lead = lead if shape.gap < lead + TOGETHER else 0  # a bunch takes time too
        # The next packet shows a loss, or else a probe does.
        resend_time = rtt + min(shape.gap, self._deadline / probing.A_DEADLINE)
        given = Circumstances(
            self._deadline,
            self._longest_span - self._routing.lag,
            resend_time,
            affordable,
            self._routing.has_standby,
            self._margin,
        )
        self.setting = choose(history, shape, given)
