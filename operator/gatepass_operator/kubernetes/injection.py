"""What an agent's pod becomes on admission. No I/O. docs/injection.md describes the result."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass_operator.kubernetes import names, trust
from gatepass_operator.kubernetes.api import Object
from gatepass_operator.kubernetes.settings import ClusterSettings, Mode

SIDECAR = "gatepass-sidecar"
CAPTURE = "gatepass-capture"
SIDECAR_UID = 64217
"""Not the image's 65532, which many applications' images use too."""
PROXY_PORT = 19128
CAPTURE_PORT = 19129

_DNS_PORT = 53
_TOKEN_VOLUME = "gatepass-token"  # noqa: S105
_SCRATCH_VOLUME = "gatepass-scratch"
_PRIVATE_VOLUMES = (_TOKEN_VOLUME, _SCRATCH_VOLUME)
_TOKEN_FOLDER = "/var/run/gatepass"  # noqa: S105
_SCRATCH_FOLDER = "/tmp"  # noqa: S108
# The kubelet makes this file anew at each start, so a killed sidecar's `ready` is never read.
_STATUS_FILE = "/dev/termination-log"
_LOW_PORTS = "net.ipv4.ip_unprivileged_port_start"
# Shell builtins only, since it runs every second. `kubectl describe` shows what it prints.
_PROBE = (
    f'read -r status <{_STATUS_FILE} || status="the sidecar is starting"; '
    'echo "$status"; [ "$status" = ready ]'
)
_PROXY_ENVIRONMENT = {
    **dict.fromkeys(
        ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"), f"http://127.0.0.1:{PROXY_PORT}"
    ),
    **dict.fromkeys(("NO_PROXY", "no_proxy"), "localhost,127.0.0.1,::1"),
    "NODE_USE_ENV_PROXY": "1",
}
_REPLACED_VARIABLES = (*_PROXY_ENVIRONMENT, "ALL_PROXY", "all_proxy")
_FORBIDDEN_SHARING = {
    "hostNetwork": "NetworkPolicy does not bind a pod on the node's network",
    "hostPID": "its containers could read the sidecar's token and key",
    "shareProcessNamespace": "its containers could read the sidecar's token and key",
}


class Peers(NamedTuple):
    """The addresses are ClusterIPs, as the pod has no DNS. The names are their certificates'."""

    gateway_address: str
    gateway_name: str
    authority_address: str
    authority_name: str
    identity_oid: str
    ca_pem: str
    inspection_ca_pem: str


def inject(
    pod: Object, namespace: str, notes: Mapping[str, str], peers: Peers, settings: ClusterSettings
) -> list[Object]:
    """The JSON patch that makes `pod` an agent. Raises `GatepassError` to refuse it.

    `notes` are its annotations, over its namespace's. Whatever bears our names already is
    replaced, so claiming to be injected gains nothing.
    """
    mode = notes.get(names.MODE_ANNOTATION, settings.injection_mode)
    if mode not in get_args(Mode):
        raise GatepassError(
            f"{names.MODE_ANNOTATION} must be resolver or transparent, not {mode[:100]!r}"
        )
    spec = pod.get("spec") or {}
    initial = _without(spec.get("initContainers"), SIDECAR, CAPTURE)
    main = _without(spec.get("containers"), SIDECAR, CAPTURE)
    volumes = _without(spec.get("volumes"), *_PRIVATE_VOLUMES, trust.VOLUME)
    _check_pod(spec, volumes)
    for container in (*initial, *main):
        _check_container(container, spec)

    choice = notes.get(names.TRUST_ANNOTATION, trust.AUTO)
    initial, main = ([trust.trusting(each, choice) for each in part] for part in (initial, main))
    search = f"{namespace}.svc.{settings.cluster_domain}"
    arguments = _sidecar_arguments(peers, search, settings)
    if mode == "transparent":
        arguments.append(f"--capture-port={CAPTURE_PORT}")
        ours = [_capture(spec, settings)]
    else:
        declared = {port for each in (*initial, *main) for port in _ports(each, "TCP")}
        arguments += [f"--leave-port={port}" for port in sorted(declared)]
        initial, main, ours = list(map(_proxied, initial)), list(map(_proxied, main)), []
    fields = {
        "initContainers": [*ours, _sidecar(arguments, peers, spec, settings), *initial],
        "containers": main,
        "volumes": [*_volumes(), *volumes],
        "dnsPolicy": "None",
        "dnsConfig": _dns_config(spec, search),
        "securityContext": _with_low_ports(spec.get("securityContext") or {}),
        "imagePullSecrets": _pull_secrets(spec, settings),
    }
    labels = (pod.get("metadata") or {}).get("labels") or {}
    return [
        *_set(pod, "metadata", {"labels": labels | {names.ROLE_LABEL: "agent"}}),
        *_set(pod, "spec", fields),
    ]


def _check_pod(spec: Object, volumes: list[Object]) -> None:
    for field, why in _FORBIDDEN_SHARING.items():
        if spec.get(field):
            raise GatepassError(f"an agent's pod cannot set {field}: {why}")
    for volume in volumes:
        for source in (volume.get("projected") or {}).get("sources") or ():
            if (source.get("serviceAccountToken") or {}).get("audience") == names.TOKEN_AUDIENCE:
                raise GatepassError(
                    f"volume {volume.get('name')!r} cannot hold a token for the audience "
                    f"{names.TOKEN_AUDIENCE!r}: only the sidecar may enrol"
                )


def _check_container(container: Object, spec: Object) -> None:
    subject = f"container {container.get('name')!r}"
    for mount in container.get("volumeMounts") or ():
        if mount.get("name") in _PRIVATE_VOLUMES:
            raise GatepassError(f"{subject} cannot mount {mount['name']}: it is the sidecar's own")
    context = (spec.get("securityContext") or {}) | (container.get("securityContext") or {})
    if context.get("runAsUser") == SIDECAR_UID:
        raise GatepassError(f"{subject} cannot run as user {SIDECAR_UID}: that is the sidecar")
    taken = _ports(container, "TCP") & {_DNS_PORT, PROXY_PORT, CAPTURE_PORT}
    if taken := taken | _ports(container, "UDP") & {_DNS_PORT}:
        raise GatepassError(f"{subject} cannot use port {min(taken)}: the sidecar listens there")


def _sidecar_arguments(peers: Peers, search: str, settings: ClusterSettings) -> list[str]:
    arguments = [
        f"--gateway={Destination(peers.gateway_address, names.TLS_PORT)}",
        f"--gateway-name={peers.gateway_name}",
        f"--authority={Destination(peers.authority_address, names.TLS_PORT)}",
        f"--authority-name={peers.authority_name}",
        f"--canary={Destination(peers.authority_address, names.HEALTH_PORT)}",
        f"--identity-oid={peers.identity_oid}",
        f"--search-domain={search}",
        f"--proxy-port={PROXY_PORT}",
        f"--token={_TOKEN_FOLDER}/token",
        f"--status-file={_STATUS_FILE}",
        f"--roots-file={trust.ROOTS_FILE}",
    ]
    if settings.allow_unenforced_network_policy:
        arguments.append("--allow-unenforced-network-policy")
    return arguments


def _sidecar(arguments: list[str], peers: Peers, spec: Object, settings: ClusterSettings) -> Object:
    return _container(SIDECAR, SIDECAR_UID, {}, spec, settings) | {
        "command": ["gatepass", "pod", "sidecar"],
        "args": arguments,
        "env": [
            {"name": "GATEPASS_CA_PEM", "value": peers.ca_pem},
            {"name": "GATEPASS_INSPECTION_CA_PEM", "value": peers.inspection_ca_pem},
        ],
        "restartPolicy": "Always",
        "startupProbe": {
            "exec": {"command": ["sh", "-c", _PROBE]},
            "periodSeconds": 1,
            "timeoutSeconds": 5,
            "failureThreshold": 86_400,  # The sidecar retries by itself; a restart would not help.
        },
        "volumeMounts": [
            {"name": _TOKEN_VOLUME, "mountPath": _TOKEN_FOLDER, "readOnly": True},
            {"name": _SCRATCH_VOLUME, "mountPath": _SCRATCH_FOLDER},
            {"name": trust.VOLUME, "mountPath": trust.FOLDER},
        ],
    }


def _capture(spec: Object, settings: ClusterSettings) -> Object:
    return _container(CAPTURE, 0, {"add": ["NET_ADMIN"]}, spec, settings) | {
        "command": ["gatepass", "pod", "capture"],
        "args": [f"--port={CAPTURE_PORT}", f"--sidecar-uid={SIDECAR_UID}"],
    }


def _container(
    name: str, uid: int, capabilities: Object, spec: Object, settings: ClusterSettings
) -> Object:
    return {
        "name": name,
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "resources": _resources(name, spec, settings),
        "terminationMessagePath": _STATUS_FILE,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "runAsUser": uid,
            "runAsGroup": uid,
            "runAsNonRoot": uid != 0,
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"], **capabilities},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }


def _resources(name: str, spec: Object, settings: ClusterSettings) -> Object:
    """A LimitRange fills the gaps between two invocations, and a quota may need what it added."""
    earlier = {each.get("name"): each.get("resources") for each in spec.get("initContainers") or ()}
    filled = earlier.get(name) or {}
    merged = {
        kind: (filled.get(kind) or {}) | (settings.sidecar_resources.get(kind) or {})
        for kind in ("requests", "limits")
    }
    return {kind: amounts for kind, amounts in merged.items() if amounts}


def _volumes() -> list[Object]:
    token = {"audience": names.TOKEN_AUDIENCE, "expirationSeconds": 3600, "path": "token"}
    return [
        {"name": _TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}},
        {"name": _SCRATCH_VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}},
        {"name": trust.VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "4Mi"}},
    ]


def _proxied(container: Object) -> Object:
    """Ours come first, so that the container's own variables can refer to them."""
    ours = [{"name": name, "value": value} for name, value in _PROXY_ENVIRONMENT.items()]
    return container | {"env": [*ours, *_without(container.get("env"), *_REPLACED_VARIABLES)]}


def _dns_config(spec: Object, search: str) -> Object:
    # The sidecar answers every name, so only a first guess counts: with a dot, the name as it is.
    options = _without((spec.get("dnsConfig") or {}).get("options"), "ndots")
    return {
        "nameservers": ["127.0.0.1"],
        "searches": [search],
        "options": [{"name": "ndots", "value": "1"}, *options],
    }


def _with_low_ports(context: Object) -> Object:
    others = _without(context.get("sysctls"), _LOW_PORTS, _LOW_PORTS.replace(".", "/"))
    return context | {"sysctls": [*others, {"name": _LOW_PORTS, "value": "0"}]}


def _pull_secrets(spec: Object, settings: ClusterSettings) -> list[Object] | None:
    own = spec.get("imagePullSecrets") or []
    ours = [{"name": name} for name in settings.image_pull_secrets]
    return [*own, *(secret for secret in ours if secret not in own)] or None


def _ports(container: Object, protocol: str) -> set[int]:
    return {
        port.get("containerPort", 0)
        for port in container.get("ports") or ()
        if port.get("protocol", "TCP") == protocol
    }


def _without(items: list[Object] | None, *unwanted: str) -> list[Object]:
    return [item for item in items or () if item.get("name") not in unwanted]


def _set(pod: Object, part: str, fields: Object) -> list[Object]:
    """In a JSON patch, `add` also replaces a member that exists."""
    present = pod.get(part)
    return [
        *([] if present else [{"op": "add", "path": f"/{part}", "value": {}}]),
        *(
            {"op": "add", "path": f"/{part}/{field}", "value": value}
            for field, value in fields.items()
            if value is not None and value != (present or {}).get(field)
        ),
    ]
