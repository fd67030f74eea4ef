"""Real `gatepass connector` processes, joined to an `up` or to a control plane's state folder."""

import itertools

import yaml

_numbers = itertools.count(1)


async def join_token(roles, service="default/tools", instance=None):
    return await roles.token("--service", service, *(("--instance", instance) if instance else ()))


class ConnectorProcess:
    """Its file and its state, which outlive each `process` that runs on them."""

    def __init__(self, roles, settings, token=None, **options):
        self.folder = roles.folder / f"connector-{next(_numbers)}"
        self.folder.mkdir()
        self.file, self.state = self.folder / "connector.yaml", self.folder / "state"
        self.settings, self.token = {"state": "state", "metrics": "127.0.0.1:0"}, token
        self._roles, self._options = roles, options
        self.write(**settings)

    def write(self, **changes):
        """A change to None takes the field out."""
        self.settings = {k: v for k, v in (self.settings | changes).items() if v is not None}
        draft = self.file.with_suffix(".draft")
        draft.write_text(yaml.safe_dump(self.settings))
        draft.replace(self.file)

    def launch(self):
        env = {"GATEPASS_JOIN_TOKEN": self.token or "", "GATEPASS_PROXY": ""}
        arguments = "connector", "--config", self.file
        self.process = self._roles.start(*arguments, env=env, **self._options)
        return self.process

    async def start(self):
        """Launch it, for the first time or again, and wait until it is registered."""
        self.launch()
        await self.event("registered")
        self.process.metrics = (await self.event("serving metrics"))["address"]
        return self

    async def event(self, name, count=1):
        """Wait for the `count`th log line of that name."""
        process = self.process
        return (
            await process.until(lambda: process.events(name)[count - 1 :], f"it logged {name}")
        )[0]

    async def reload(self, **changes):
        done = len(self.process.events("reloaded the configuration"))
        self.write(**changes)
        await self.event("reloaded the configuration", done + 1)


async def start_connector(
    roles, gateways, backends, *, service="default/tools", instance=None, options=None, **settings
):
    """`gateways` are addresses, or what `roles.up` and `roles.replica` return.

    `settings` are further fields of its file, and `options` go to `Roles.start`.
    """
    addresses = [getattr(gateway, "address", gateway) for gateway in gateways]
    settings = {"gateways": addresses, "backends": backends, **settings}
    token = await join_token(roles, service, instance)
    return await ConnectorProcess(roles, settings, token, **(options or {})).start()
