"""Knows each request's right verdict, from what was done to the store and the links and when."""

import math
from collections import Counter
from dataclasses import dataclass, field

PASSED = {207, 202}
UNKNOWN = {401, 429, 503}
WRONG = ["wrongly let in", "wrongly refused", "acknowledged and lost", "stored twice for nothing"]
# What nginx says in the cloud's place. Such an answer to a live request is the agent's to deal with.
EDGES_OWN = {302, 403, 404, 429, 500}
# How long a change may take on a link that is up, and a gateway to notice that one is back.
DELIVERY, RECONNECTION = 1.0, 15.0
# How long a request may stay queued once the cloud is back.
DRAIN = 30.0


@dataclass
class Credential:
    text: str
    made: float
    # Its id in the store, or its `jti`.
    id: str = ""
    # Set for one that must never pass.
    refusals: set[int] | None = None
    revoking: float = math.inf
    revoked: float = math.inf
    expires: float = math.inf
    is_token: bool = False


@dataclass
class Box:
    """One gateway's history: when it could not reach the store, and when it was not running."""

    cut_off: list[list[float]] = field(default_factory=list)
    down: list[list[float]] = field(default_factory=list)

    def knows_by(self, changed: float) -> float:
        due = changed + DELIVERY
        for start, end in sorted(self.cut_off + self.down):
            if start <= due <= end + RECONNECTION:
                due = end + RECONNECTION + DELIVERY
        return due

    def was_down(self, sent: float, answered: float) -> bool:
        return any(start <= answered and sent <= end for start, end in self.down)


@dataclass(slots=True)
class Request:
    number: int
    box: Box
    credential: Credential
    sent: float
    answered: float
    status: int
    is_from_nginx: bool


def right_statuses(request: Request, first_refused: float) -> set[int]:
    """More than one verdict is right only while a change is on its way."""
    credential, box = request.credential, request.box
    if credential.refusals:
        return credential.refusals
    if request.sent > min(box.knows_by(credential.revoked), credential.expires + 1, first_refused):
        return {401} | (UNKNOWN if request.sent < box.knows_by(credential.made) else set())
    right = PASSED | ({401} if request.answered > min(credential.revoking, credential.expires - 2) else set())
    return right | (UNKNOWN if not credential.is_token and request.sent < box.knows_by(credential.made) else set())


def judge(requests: list[Request], arrived: Counter[int], cuts: list[list[float]]) -> Counter[str]:
    """`arrived` counts the copies that the cloud stored. `cuts` are the times when the way to it was broken."""
    counts = Counter(dict.fromkeys(WRONG, 0))
    # Once a gateway has called a key revoked, no restart may bring it back.
    first_refused: dict[tuple[int, str], float] = {}
    # The load's address gets locked out, so a token that a gateway has yet to verify may have to wait.
    verified: dict[tuple[int, str], float] = {}
    for request in sorted(requests, key=lambda request: request.sent):
        credential, pair = request.credential, (id(request.box), request.credential.text)
        right = right_statuses(request, first_refused.get(pair, math.inf))
        if credential.is_token:
            since = verified.get(pair, math.inf)
            if since > request.sent or request.box.was_down(since, request.answered):
                right = right | {503}
                verified[pair] = (
                    request.answered if request.status in PASSED | {401} or request.is_from_nginx else math.inf
                )
        if request.status == 401 and request.sent > max(credential.revoked, request.box.knows_by(credential.made)):
            first_refused.setdefault(pair, request.answered)
        has_passed = request.status in PASSED or request.number in arrived or request.is_from_nginx
        if has_passed and not right & PASSED:
            verdict = "wrongly let in"
        elif request.status in PASSED and request.number not in arrived:
            verdict = "acknowledged and lost"
        elif arrived[request.number] > 1:
            # An answer can be lost only to a cut or a restart that comes before the backlog has drained.
            spans = cuts + request.box.down
            may_be_lost = any(start - DRAIN <= request.answered and request.sent <= end for start, end in spans)
            verdict = "stored twice after a lost answer" if may_be_lost else "stored twice for nothing"
        elif request.is_from_nginx:
            verdict = "turned down by nginx" if request.status in EDGES_OWN else "acknowledged and lost"
        elif request.status in right:
            verdict = f"rightly {request.status}"
        elif request.status == 0 and request.box.was_down(request.sent, request.answered):
            verdict = "unanswered during a restart"
        else:
            verdict = "wrongly refused"
        counts[verdict] += 1
        if verdict in WRONG and counts[verdict] < 5:
            print(f"{verdict}: {credential.id} got {request.status} at {request.sent:.1f}, where {right} was right")
    return counts
