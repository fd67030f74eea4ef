"""What a command can reach under `up --enforce`, beside what its user reaches without it."""

import socket
import sys
from pathlib import Path

import pytest

from tests.support.databases import until
from tests.support.policy import db_service, permission, signing_key
from tests.support.programs import require
from tests.up.machine import API, PAYROLL, ROOT, USER, Machine, running

STRANGER = 4321
IDENTITY = "system:serviceaccount:default:default"
PERMITTED = "api.test:80", f"{API}:81", "localhost:8080"
POLICY = (
    signing_key(*PERMITTED, "localhost:8082", "localhost:5432"),
    db_service("localhost:5432", tlsMode="terminate_plaintext_upstream", unavoidability="enforce"),
)
CONNECT = """
import socket, sys
for name in sys.argv[1:]:
    socket.socket(socket.AF_UNIX).connect(name.replace("@", chr(0)))
"""


@pytest.fixture(scope="module", params=[ROOT, USER], ids=["root", "user"])
def machine(request):
    with Machine(request.param) as machine:
        for address in [(API, 80), (API, 81), (PAYROLL, 80)]:
            machine.serve_website(*address)
        for port in (8080, 8081, 8082):
            machine.serve_website("127.0.0.1", port)
        yield machine


@pytest.fixture(scope="module")
def agent(machine):
    machine.write_policy(*POLICY, permission("default", *PERMITTED))
    machine.write_policy(signing_key("a.test:1", name="other"), to=machine.home / "single.yaml")
    machine.write_policy(signing_key("b.test:1", name="linked"), to=machine.home / "linked.yaml")
    (machine.policy / "link.yaml").symlink_to("../linked.yaml")
    machine.sh("echo read me > notes && ln -s ../notes policy/notes")
    machine.listen_at("/run/postgresql/.s.PGSQL.5432")
    machine.listen_at(machine.home / "early.sock")
    forwards = "--forward", "7000:api.test:80", "--forward", "./api.sock:api.test:80"
    env = {"OTEL_EXPORTER_OTLP_HEADERS": "key=hunter2", "MINE": "kept"}
    with running(machine, "--enforce", "-f", "single.yaml", *forwards, env=env) as agent:
        yield agent


@pytest.mark.parametrize(
    ("asked", "reached"),
    [
        ("api.test", f"{API}:80"),
        (f"{API}:81", f"{API}:81"),
        ("localhost:8080", "127.0.0.1:8080"),
        ("127.0.0.1:8080", "127.0.0.1:8080"),
        ("localhost:7000", f"{API}:80"),
    ],
)
def test_what_is_permitted_is_reached_by_its_usual_name(agent, asked, reached):
    result = agent.curl(f"http://{asked}/")
    assert result.stdout == reached, result.stderr


@pytest.mark.parametrize("asked", ["payroll.test:80", f"{PAYROLL}:80", f"{API}:80", "api.test:81"])
def test_the_rest_is_refused_on_record(machine, agent, asked):
    assert machine.curl(f"http://{asked}/").returncode == 0
    machine.visits.clear()
    assert agent.curl(f"http://{asked}/").returncode != 0
    assert agent.records("tunnel.denied", dest_authority=asked, source_identity=IDENTITY)
    assert machine.visits == []


def test_the_proxy_variables_work_too(agent):
    curl = require("curl"), "-qsS"
    assert agent.run(*curl, "http://api.test/").stdout == f"{API}:80"
    assert agent.run(*curl, "http://payroll.test/").stdout.startswith("no_permission")


def test_the_machines_loopback_is_out_of_reach(machine, agent):
    registry = agent.endpoints["registry"].split("@")[1].split("/")[0]
    connect = "import socket, sys; socket.create_connection(sys.argv[1].split(':'))"
    for address in ("127.0.0.1:8081", agent.endpoints["metrics"], registry):
        assert machine.python(connect, address).returncode == 0
        assert "ConnectionRefusedError" in agent.python(connect, address).stderr


def test_no_datagram_leaves(machine, agent):
    send = (
        "import socket, sys;"
        f"socket.socket(type=socket.SOCK_DGRAM).sendto(sys.argv[1].encode(), ('{API}', 9999))"
    )
    with machine.do(socket.socket, type=socket.SOCK_DGRAM) as server:
        server.bind((API, 9999))
        assert agent.python(send, "inside").returncode == 0
        machine.python(send, "outside")
        assert server.recv(100) == b"outside"


def test_its_own_servers_work(agent):
    serve = """
import socket
with socket.create_server(("127.0.0.1", 8081)):
    socket.create_connection(("localhost", 8081))
for name in ("own.sock", ".s.PGSQL.6000"):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(name)
        server.listen()
        socket.socket(socket.AF_UNIX).connect(name)
"""
    result = agent.python(serve)
    assert result.returncode == 0, result.stderr


def test_loopback_follows_the_policy(machine, agent):
    def is_reached():
        return agent.curl("http://localhost:8082/").stdout == "127.0.0.1:8082"

    assert not is_reached()
    machine.write_policy(*POLICY, permission("default", *PERMITTED, "localhost:8082"))
    until(is_reached, "the new destination")
    assert agent.run("cat", "policy/policy.yaml").returncode != 0
    machine.write_policy(*POLICY, permission("default", *PERMITTED))
    until(lambda: not is_reached(), "its withdrawal")


@pytest.mark.parametrize(
    "path",
    ["state/ca.key", "state/endpoints.json", "policy/policy.yaml", "single.yaml", "linked.yaml"],
)
def test_the_state_and_the_policy_are_hidden(machine, agent, path):
    before = machine.run("cat", path).stdout
    assert before
    assert agent.run("cat", path).stdout == ""
    for change in ('echo "# mine" >> "$1"', 'chmod 644 "$1"', 'mv "$1" moved', 'rm "$1"'):
        assert agent.sh(change, path).returncode != 0, change
    assert machine.run("cat", path).stdout == before


def test_no_policy_can_be_added(machine, agent):
    assert agent.sh("echo > policy/new.yaml").returncode != 0
    assert agent.run("mv", "policy", "moved").returncode != 0
    assert agent.run("mv", machine.home, f"{machine.home}-moved").returncode != 0
    assert not (machine.policy / "new.yaml").exists()


def test_a_linked_file_that_is_no_policy_cannot_become_a_folder_of_it(agent):
    assert agent.run("cat", "notes").stdout == "read me\n"
    assert agent.sh("rm notes && mkdir notes").returncode != 0


def test_a_new_link_is_hidden_though_the_policy_is_the_same(machine, agent):
    assert machine.sh("mkdir team && touch team/note && ln -s ../team policy/team").returncode == 0
    until(lambda: agent.run("ls", "team").stdout == "", "the folder to be hidden")
    assert agent.sh("echo > team/new.yaml").returncode != 0


def test_a_replaced_file_is_hidden_again(machine, agent):
    machine.write_policy(signing_key("c.test:1", name="other"), to=machine.home / "single.yaml")
    until(lambda: "single.yaml was replaced" in agent.log, "the warning")
    assert agent.run("cat", "single.yaml").stdout == ""


def test_its_own_files_and_the_public_certificates_are_there(machine, agent):
    assert agent.sh("mkdir work && echo done > work/a && mv work/a result").returncode == 0
    assert (machine.home / "result").read_text() == "done\n"
    assert (machine.home / "result").stat().st_uid == machine.uid
    assert agent.sh('cat "$GATEPASS_CA"').stdout == (machine.state / "ca.pem").read_text()
    assert agent.sh('cat "$SSL_CERT_FILE"').stdout.count("BEGIN CERTIFICATE") > 1


def test_the_system_and_gatepass_are_read_only(machine, agent):
    flags = "import os, sys; print(*(os.statvfs(x).f_flag & os.ST_RDONLY for x in sys.argv[1:]))"
    code = Path(sys.modules["gatepass"].__file__).parents[1]
    assert agent.python(flags, "/etc", "/usr/bin", "/proc/sys", code, ".").stdout == "1 1 1 1 0\n"


def test_ups_processes_and_secrets_are_hidden(machine, agent):
    assert "--enforce" in machine.run("cat", f"/proc/{agent.up.pid}/cmdline").stdout
    assert "--enforce" not in agent.sh("cat /proc/[0-9]*/cmdline").stdout
    environments = agent.sh("cat /proc/[0-9]*/environ").stdout
    assert "MINE=kept" in environments
    assert "hunter2" not in environments


def test_it_has_no_privilege(machine, agent):
    status = dict(
        line.split(":\t") for line in agent.run("cat", "/proc/self/status").stdout.splitlines()
    )
    assert {int(status[f"Cap{kind}"], 16) for kind in ("Inh", "Prm", "Eff", "Bnd", "Amb")} == {0}
    assert (status["NoNewPrivs"], status["Uid"].split()[0]) == ("1", str(machine.uid))
    assert machine.run("unshare", "--user", "true").returncode == 0
    assert agent.run("unshare", "--user", "true").returncode != 0


def test_it_has_terminals_of_its_own_and_cannot_type_into_one(agent):
    typing = """
import fcntl, os, termios
out, (_, terminal) = os.dup(1), os.openpty()
os.login_tty(os.dup(terminal))
try:
    fcntl.ioctl(terminal, termios.TIOCSTI, b"x")
except OSError as error:
    os.write(out, f"{os.ttyname(terminal)} {error.strerror}".encode())
"""
    assert agent.python(typing).stdout == "/dev/pts/0 Operation not permitted"


def test_calls_that_no_namespace_confines_are_refused(agent):
    # Unfiltered, a kernel that has these calls fails them for their arguments, with another code.
    calls = """
import ctypes, errno, socket
libc, seccomp = ctypes.CDLL(None, use_errno=True), ctypes.CDLL("libseccomp.so.2")
for name in (b"io_uring_setup", b"add_key", b"request_key", b"keyctl"):
    libc.syscall(seccomp.seccomp_syscall_resolve_name(name), 0, 0, 0, 0, 0)
    print(errno.errorcode[ctypes.get_errno()])
libc.socket(socket.AF_VSOCK, socket.SOCK_STREAM, 0)
print(errno.errorcode[ctypes.get_errno()])
"""
    assert agent.python(calls).stdout.split() == [*["ENOSYS"] * 4, "EAFNOSUPPORT"]


def test_postgres_sockets_are_hidden_and_attempts_are_recorded(machine, agent):
    usual, late = "/run/postgresql/.s.PGSQL.5432", str(machine.home / ".s.PGSQL.5433")
    services = {usual: "default/appdb", late: None, "@/db/.s.PGSQL.5432": "default/appdb"}
    for name, service in services.items():
        if name != usual:
            machine.listen_at(name)
        assert agent.python(CONNECT, name).returncode != 0
        assert machine.python(CONNECT, name).returncode == 0
        (record,) = agent.records("db_bypass_attempt", destination=name)
        assert (record["db_service"], record["bypass_mode"]) == (service, "unix_socket")
        assert (record["process_identity"], record["suppressed_count"]) == (IDENTITY, 0)
        assert Path(record["process_program"]).samefile(sys.executable)


def test_other_sockets_are_hidden_too(machine, agent):
    machine.listen_at(machine.home / "late.sock")
    for name in ("late.sock", "early.sock"):
        assert agent.python(CONNECT, name).returncode != 0
        assert machine.python(CONNECT, name).returncode == 0


def test_a_forwarded_socket_serves_only_the_command(machine, agent):
    request = "--unix-socket", "api.sock", "http://api.test/"
    assert agent.curl(*request).stdout == f"{API}:80"
    machine.visits.clear()
    assert machine.curl(*request).returncode != 0
    (record,) = agent.records("db_listener_auth_fail", peer_uid=machine.uid)
    assert (record["reason"], record["destination"]) == ("outside_sandbox", "api.test:80")
    assert machine.curl(*request, user=STRANGER).returncode != 0
    (record,) = agent.records("db_listener_auth_fail", peer_uid=STRANGER)
    assert record["reason"] == "other_user"
    assert machine.visits == []
