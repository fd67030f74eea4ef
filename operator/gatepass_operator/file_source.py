"""Resources from files, and bundles into the state folder."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from gatepass.errors import GatepassError
from gatepass.files import write_file
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.secrets import GatewaySecrets
from gatepass.reloading import Reloader
from gatepass.resources.base import DEFAULT_NAMESPACE, Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass.resources.manifests import Manifests, parse_files
from gatepass.resources.problems import InvalidResourcesError
from gatepass.resources.reading import find_manifests, read_paths
from gatepass.resources.secret import Secret
from gatepass.resources.signing_key import SigningKey
from gatepass_operator.authority.enrolments import Enrolment
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.gateways import with_gateway
from gatepass_operator.plan.planner import Plan
from gatepass_operator.plan.review import secrets_among
from gatepass_operator.plan.signers import GENERATED_KEYS, Secrets, wants_generated_key
from gatepass_operator.reconciler import Outcome
from gatepass_operator.state import StateFolder, write_json

ADMIN_NAMESPACE = DEFAULT_NAMESPACE

log = get_logger()


class Handout(NamedTuple):
    bundle: Bundle
    secrets: GatewaySecrets


class FileSource:
    def __init__(self, paths: Sequence[Path], state: StateFolder) -> None:
        """Raises if the files are invalid: at the start there is no last good policy to keep."""
        self._paths = paths
        self._state = state
        self.reloader = Reloader("policy", self._files, self._load)
        self.holder = f"run/{secrets.token_hex(8)}"
        """Stands for this process in enrolments. Their keys are in its memory, and end with it."""
        self.on_bundle: Callable[[], None] = lambda: None
        self.on_secrets: Callable[[], None] = lambda: None
        self.on_published: Callable[[Mapping[str, Handout], str], None] = lambda *_: None
        """Gets every Gateway's files, and the name of the default one."""
        self._manifests = self.reloader.initial
        self._gathered: tuple[Mapping[Ref, Resource], Secrets] | None = None
        self._notes: set[str] = set()
        self._revisions: dict[Path, str] = {}
        self._published: Plan | None = None

    async def follow(self, wake: Callable[[], None]) -> None:
        def use(manifests: Manifests) -> None:
            self._manifests, self._gathered = manifests, None
            wake()

        await self.reloader.run(use)

    async def gather(self) -> tuple[Mapping[Ref, Resource], Secrets]:
        if self._gathered is None:
            for note in self._manifests.notes:
                if note not in self._notes:
                    log.info(note)
            self._notes = set(self._manifests.notes)
            if not self._manifests.resources:
                log.warning("the files hold no resources, so nothing is permitted")
            resources = with_gateway(self._manifests.resources, ADMIN_NAMESPACE)
            generated = self._state.generated_keys(
                {
                    ref.name
                    for ref, each in resources.items()
                    if isinstance(each, SigningKey) and wants_generated_key(each)
                }
            )
            found = {
                **secrets_among(resources, ADMIN_NAMESPACE),
                GENERATED_KEYS: generated,
                INSPECTION_CA: {"ca.key": self._inspection_ca},
            }
            self._gathered = resources, found
        return self._gathered

    async def read_secret(self, name: str, key: str) -> bytes | None:
        """An entry of one of the administrator's Secrets."""
        secret = self._manifests.resources.get(Ref(Secret.kind, ADMIN_NAMESPACE, name))
        return secret.values.get(key) if isinstance(secret, Secret) else None

    def is_live(self, enrolment: Enrolment) -> bool:
        return enrolment.holder == self.holder

    def last_bundles(self) -> Mapping[str, Bundle]:
        try:
            bundle = self._state.read_bundle()
        except GatepassError:
            return {}
        resources = with_gateway(self._manifests.resources, ADMIN_NAMESPACE)
        return {ref.name: bundle for ref in resources if ref.kind == Gateway.kind}

    async def publish(self, outcome: Outcome) -> None:
        plan = outcome.plan
        if self._published is None or plan.revocations != self._published.revocations:
            self._state.store_revocations(plan.revocations)
        # The folder holds one Gateway's files. Gateways on other hosts fetch theirs.
        if (bundle := outcome.bundles.get(plan.default_gateway)) is not None:
            self._hand_over(
                self._state.secrets, plan.secrets[plan.default_gateway], self.on_secrets
            )
            self._hand_over(self._state.bundle, bundle, self.on_bundle)
        handouts = {
            name: Handout(each, plan.secrets[name]) for name, each in outcome.bundles.items()
        }
        self.on_published(handouts, plan.default_gateway)
        if outcome.changed or self._published is None:
            self._report(plan, outcome.changed)
        self._published = plan

    @cached_property
    def _inspection_ca(self) -> bytes:
        """Read once, so that losing the file holds up no edit, such as a revocation."""
        return self._state.inspection_authority().to_pem()

    def _hand_over(
        self, path: Path, contents: Bundle | GatewaySecrets, tell: Callable[[], None]
    ) -> None:
        if contents.revision != self._revisions.get(path):
            write_file(path, contents.as_json)
            self._revisions[path] = contents.revision
            tell()

    def _report(self, plan: Plan, changed: set[Ref]) -> None:
        reported = self._published.statuses if self._published else {}
        for ref in sorted(changed):
            status = plan.statuses.get(ref)
            if status is None or status == reported.get(ref):
                continue
            if status.has_warnings or not status.is_ready:
                problem = self._manifests.problem(ref, (), f"{status.reason}: {status.message}")
                log.warning(str(problem))
        write_json(self._state.status, [vars(report) for report in plan.reports()])

    def _files(self) -> list[Path]:
        return [file for file in find_manifests(self._paths) if not self._state.owns(file)]

    def _load(self) -> Manifests:
        for path in self._paths:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise GatepassError(
                    f"{path} is not a file or folder, so its edits cannot be followed"
                )
        manifests = parse_files(read_paths(self._files()))
        if manifests.problems:
            raise InvalidResourcesError(manifests.problems)
        return manifests
