"""`make bench`: each figure beside its target. docs/performance.md has the method."""

import argparse
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import uvloop

from hack.bench import backends, cluster, connectors, control, databases, grants, policies, tunnels
from tests.support.roles import Roles

BENCHMARKS = {
    "tunnels": tunnels.beside_envoy,
    "sql-prepared": lambda roles: databases.prepared(roles, options.short),
    "sql-literal": lambda roles: databases.literal(roles, options.short),
    "sql-copy": lambda roles: databases.copy_memory(roles, options.short),
    "http": backends.cpu,
    "http-stream": backends.memory,
    "connector": connectors.throughput,
    "connector-crowd": connectors.crowd,
    "connector-failover": connectors.failover,
    "policies": policies.costs,
    "grants": grants.rate,
    "revocation": control.revocation,
    "memory": control.idle_memory,
    "plan": control.one_change,
    "cluster": cluster.in_a_cluster,
}


async def main(names):
    missed = 0
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            async with AsyncExitStack() as stack:
                async for figure in BENCHMARKS[name](Roles(Path(folder), stack, quiet=True)):
                    print(figure, flush=True)
                    missed += figure.is_missed
    return missed


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="|".join(BENCHMARKS), help="default: all")
parser.add_argument("--short", action="store_true", help="one small run of each sql-* benchmark")
options = parser.parse_args()
chosen = options.names
if unknown := set(chosen) - BENCHMARKS.keys():
    parser.error(f"no such benchmark: {', '.join(unknown)}")
sys.exit(1 if uvloop.run(main(chosen or BENCHMARKS)) else 0)
