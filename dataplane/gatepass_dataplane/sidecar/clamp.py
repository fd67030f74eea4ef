"""What the relay lets a sandbox ask for. No I/O.

The sandbox is trusted for nothing. What passes here is still judged by the gateway.
"""

import json
from dataclasses import replace

import h11

from gatepass.choices import Choices
from gatepass.destinations import INTERNAL_SUFFIX, Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.refusals import Refusal
from gatepass_dataplane.sidecar import messages
from gatepass_dataplane.sidecar.messages import Call, DeclinedError
from gatepass_dataplane.sidecar.settings import Operation, SandboxRelay, Target, parse_allowed

_PERMISSIONS = Destination(f"permissions{INTERNAL_SUFFIX}", 80)
_PICK_THE_PARENT = ("onBehalfOf", "permission")


class Clamp:
    def __init__(self, relay: SandboxRelay, namespace: str) -> None:
        self._namespace = namespace
        self._operations = relay.allowed_operations
        self._targets = [parse_allowed(text, namespace) for text in relay.allowed_targets]
        self._choices = replace(relay.choices, is_final=True)
        exact = (each for each in self._targets if not each[0].is_wildcard)
        self._substitute = next(exact, None) if relay.clamp == "rewriteFirstMatch" else None

    def route(self, request: h11.Request) -> Call:
        call = messages.read_call(request, self._namespace, takes_paths=True)
        # A request that switches protocols is a tunnel from then on.
        is_tunnel = request.method == b"CONNECT" or bool(messages.values(request, b"upgrade"))
        if call.destination == _PERMISSIONS and not is_tunnel:
            self._require(Operation.DERIVE)
            vet = None if call.path == "/v1/revoke" else self._vet_derivation
            return replace(call, choices=self._choices, vet=vet)
        self._require(Operation.TUNNEL if is_tunnel else Operation.HTTP)
        destination, instance = self._clamped(call.destination, call.choices.instance)
        return call.sent_to(destination).choosing(self._enforced(call.choices, instance))

    def _require(self, operation: Operation) -> None:
        if operation not in self._operations:
            allowed = ", ".join(self._operations) or "none"
            message = f"this socket does not allow the operation {operation}; it allows: {allowed}"
            raise DeclinedError(Refusal(403, "relay_op_denied", message))

    def _clamped(self, destination: Destination, instance: str | None) -> Target:
        matches = [only for pattern, only in self._targets if pattern.covers(destination)]
        if None in matches or instance in matches:
            target = destination, instance
        elif matches and instance is None:
            target = destination, matches[0]
        elif self._substitute:
            target = self._substitute
        else:
            raise _off_target(f"{destination}, instance {instance}" if matches else destination)
        if _is_reserved(destination) or _is_reserved(target[0]):
            raise _off_target(destination)
        return target

    def _enforced(self, asked: Choices, instance: str | None) -> Choices:
        unclaimed = replace(asked, instance=instance, on_behalf_of=None, permission=None)
        return unclaimed.within(self._choices)

    def _vet_derivation(self, body: bytes) -> bytes:
        """A sub-agent does not come through this socket, so its permission bears the clamp."""
        try:
            asked = json.loads(body)
        except (ValueError, RecursionError):
            raise InvalidValueError("the body is not JSON") from None
        texts = asked.get("destinations") if isinstance(asked, dict) else None
        if not (texts and isinstance(texts, list) and all(isinstance(it, str) for it in texts)):
            raise _off_target("a permission that does not list its `destinations`")
        whole = [pattern for pattern, instance in self._targets if instance is None]
        for destination in map(parse_pattern, texts):
            if not any(pattern.covers(destination) for pattern in whole):
                raise _off_target(destination)
        kept = {name: value for name, value in asked.items() if name not in _PICK_THE_PARENT}
        return json.dumps(kept).encode()  # So a repeated key, too, has one reading.


def _is_reserved(destination: Destination) -> bool:
    """The gateway's own names have one label before the suffix, and Backends' have more."""
    labels = destination.host.removesuffix(".").count(".")
    return destination.is_internal and labels <= INTERNAL_SUFFIX.count(".")


def _off_target(what: object) -> DeclinedError:
    message = f"this socket's allowedTargets do not cover {what}"
    return DeclinedError(Refusal(403, "relay_target_denied", message))
