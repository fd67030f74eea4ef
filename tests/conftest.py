import hypothesis
import uvloop

pytest_plugins = [
    "tests.support.postgres",
    "tests.support.audit",
    "tests.support.roles",
    "tests.support.databases",
    "tests.support.proxied",
    "tests.support.served",
    "tests.support.clients",
    "tests.support.sl5",
]

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    """Tests run on the loop that the product runs on."""
    return {"uvloop": uvloop.new_event_loop}
