"""Files as people save them mean the same as clean ones, and every fault is located."""

import json
import os

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.errors import GatepassError
from gatepass.resources.base import API_VERSION, Ref
from gatepass.resources.manifests import parse_files
from gatepass.resources.reading import read_paths
from tests.support.manifests import AGENT_PEM, block, document, parse, permission, problems

KEY = """\
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: platform
  annotations: {owner: "Zoë 🔑 \\\\ud83d"}
spec:
  delegations:
    - destination: "*.example.com:443"
"""
PERMISSION = f"""\
apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata: {{name: x}}
spec:
  signingKeyRef: platform
  destinations:
    - api.example.com:443
    - 10.0.0.1:22
  notAfter: "2030-01-01T00:00:00Z"
  subject:
    identity: agent-alpha
    publicKey: {block(AGENT_PEM, 6)}
"""
CLEAN = f"{KEY}---\n{PERMISSION}"
DOCUMENTS = list(yaml.safe_load_all(CLEAN))
LIST = {"apiVersion": "v1", "kind": "List", "metadata": {}, "items": DOCUMENTS}
BARE = {name: DOCUMENTS[1][name] for name in ("metadata", "spec")}
TYPED_LIST = {"apiVersion": API_VERSION, "kind": "PermissionList", "items": [BARE]}
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
X = Ref("Permission", "default", "x")

SAVED = {
    **{name: CLEAN.encode(name) for name in ENCODINGS},
    **{f"{name} with BOM": f"\ufeff{CLEAN}".encode(name) for name in ENCODINGS},
    "BOM before ---": f"\ufeff{KEY}\ufeff---\n{PERMISSION}",
    "BOM after ---": f"\ufeff{KEY}---\n\ufeff{PERMISSION}",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "empty documents": f"---\n---\n# nothing\n--- # key\n{KEY}...\n---\n{PERMISSION}---\n",
    "directives": f"%YAML 1.1\n---\n{KEY}...\n%YAML 1.2\n# c\n---\n{PERMISSION}",
    "List": yaml.safe_dump(LIST),
    "PermissionList": f"{KEY}---\n{yaml.safe_dump(TYPED_LIST)}",
    "JSON": json.dumps(LIST, separators=(",", ":")),
    "JSON with tabs": "\ufeff\t" + json.dumps(LIST, indent="\t").replace("/", "\\/"),
    "unquoted time": CLEAN.replace('"2030-01-01T00:00:00Z"', "2030-01-01T00:00:00Z"),
    "offset time": CLEAN.replace('"2030-01-01T00:00:00Z"', "2029-12-31 19:00:00 -05:00"),
    "date": CLEAN.replace('"2030-01-01T00:00:00Z"', "2030-01-01"),
    "null": CLEAN + "  notBefore:\n  signatures: ~\n",
    "upper case": CLEAN.replace("api.example.com:443", "API.Example.COM"),
    "merge": CLEAN.replace(
        "  signingKeyRef: platform\n",
        "  <<: [{signingKeyRef: platform}, {signingKeyRef: other, notAfter: 2040-01-01}]\n",
    ),
    "alias": CLEAN.replace("- 10.0.0.1:22", "- &ssh 10.0.0.1:22\n    - *ssh"),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_saved_forms_mean_the_same(saved):
    manifests = parse(saved)
    assert manifests.problems == []
    assert manifests.resources == parse(CLEAN).resources
    assert len(manifests.resources) == 2


def test_every_error_is_reported_with_its_line_and_field():
    broken = PERMISSION.replace("destinations", "destinatons").replace("01-01T", "13-01T")
    other = PERMISSION.replace("name: x", "name: z").replace(":22", ":ssh")
    manifests = parse(f"{broken}---\na: b: c\n---\n{other}---\n{KEY}")
    assert [str(problem) for problem in manifests.problems] == [
        "p.yaml:6: Permission default/x: spec.destinatons: unknown field `destinatons`; "
        "did you mean `destinations`?",
        "p.yaml:9: Permission default/x: spec.notAfter: '2030-13-01T00:00:00Z' is not on the "
        "calendar or the clock",
        "p.yaml:18: invalid YAML: mapping values are not allowed in this context",
        "p.yaml:27: Permission default/z: spec.destinations[1]: '10.0.0.1:ssh' is not a "
        "destination: the port must be a number from 1 to 65535",
    ]
    assert list(manifests.resources) == [Ref("SigningKey", "", "platform")]


def test_a_duplicate_key_names_both_lines():
    manifests = parse(PERMISSION + "  destinations: [evil.test]\n")
    assert [str(problem) for problem in manifests.problems] == [
        "p.yaml:17: Permission default/x: spec.destinations: duplicate key `destinations`, "
        "first given on line 6"
    ]
    assert not manifests.resources


def test_a_missing_separator_cannot_hide_a_resource_in_a_skipped_one():
    assert "is a `---` missing" in problems(f"apiVersion: v1\nkind: ConfigMap\n{PERMISSION}")[0]


def test_a_resource_defined_twice_names_both_places(tmp_path):
    first, second = tmp_path / "a.yaml", tmp_path / "b.yaml"
    (problem,) = parse_files({first: CLEAN.encode(), second: PERMISSION.encode()}).problems
    assert str(problem) == f"{second}:1: Permission default/x: defined twice, first at {first}:10"


def test_a_later_fault_is_located_at_the_nearest_line():
    manifests = parse(PERMISSION.replace("    - 10.", "    - API.example.com\n    - 10."))
    problem = manifests.problem(X, ("spec", "destinations", 1), "no")
    assert (problem.line, problem.field) == (9, "spec.destinations[2]")
    assert manifests.problem(X, ("spec", "signatures", 0), "no").line == 4
    assert str(manifests.problem(Ref("Gateway", "a", "b"), (), "no")) == "Gateway a/b: no"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("name: x", "name: no", "YAML reads this as true or false; put it in quotes"),
        ("agent-alpha", "on", "YAML reads this as true or false; put it in quotes"),
        ("agent-alpha", "010", "YAML reads this as a number"),
        ("10.0.0.1:22", "[::1]:443", 'write IPv6 as "[::1]:443"'),
        ("\n    - api.example.com:443\n    - 10.0.0.1:22", " [[::1]:443]", "write IPv6 as"),
        ("10.0.0.1:22", "*.example.com:443", "put a wildcard in quotes"),
        ("    - 10.", "\t- 10.", "indent with spaces"),
        ("agent-alpha", "{{ .Values.name }}", "render the template first"),
        ("agent-alpha", "!!python/name:os.system", "tags are not supported"),
        ("agent-alpha", "&a [*a]", "names no anchor"),
        ("agent-alpha", "{<<: 1}", "merges only mappings"),
        ("agent-alpha", '"a\x85b"', "p.yaml:11: the invisible character U+0085"),
        (":22", ":22 # ssh\u2028    - evil.test", "p.yaml:8: the invisible character U+2028"),
        ("Permission", "Permision", "unknown kind `Permision`; did you mean `Permission`?"),
        ("Permission", "Firewall", "unknown kind `Firewall`; gatepass.dev has SigningKey, "),
        ("Permission", "Secret", "apiVersion: must be `v1`"),
        ("Permission", "List", "items: must be a list"),
        ("kind: Permission\n", "", "kind: is required"),
        ("apiVersion", "apiversion", "did you mean `apiVersion`?"),
        *(
            (API_VERSION, wrong, f"apiVersion: must be `{API_VERSION}`")
            for wrong in ("gatepass.dev/v1", "gatepas.dev/v1alpha1", "gatepass.io/v1alpha1", "v1")
        ),
        ("kind: ", "kind:\xa0", "no-break space"),
        (PERMISSION, f"```yaml\n{PERMISSION}```", "remove the Markdown fence"),
        (PERMISSION, '{\n// policy\n"kind": "List"}', "JSON has no comments"),
        (PERMISSION, json.dumps(LIST | {"kind": "LIST"}), "did you mean `List`?"),
        (PERMISSION, "- a list", "expected a resource"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_slips_get_advice(old, new, expected):
    assert expected in "\n".join(problems(PERMISSION.replace(old, new)))


def test_yaml_1_1_numbers_are_not_guessed():
    resource = parse(PERMISSION.replace("agent-alpha", "1:30")).resources[X]
    assert resource.spec.subject.identity == "1:30"
    gateway = yaml.safe_dump(document("Gateway", {"replicas": 10}))
    assert problems(gateway) == []
    assert "no leading zero" in problems(gateway.replace("10", "010"))[0]


def test_a_legacy_code_page_is_not_guessed():
    assert problems("\n# Zoë\n".encode("cp1252")) == [
        "p.yaml:2: this is not valid UTF-8; save the file as UTF-8"
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.yaml", "apiVersion: gateway.networking.k8s.io/v1\nkind: Gateway\nspec: {a: b}"),
        ("p.yaml", "apiVersion: networking.istio.io/v1\nkind: Gateway"),
        ("p.yaml", "apiVersion: v1\nkind: Service"),
        ("p.yaml", "apiVersion: kustomize.config.k8s.io/v1beta1\nkind: Kustomization"),
        ("kustomization.yaml", "resources: [p.yaml]"),
    ],
)
def test_other_products_are_skipped_with_a_note(name, text):
    manifests = parse(text, name)
    assert (manifests.resources, manifests.problems) == ({}, [])
    (note,) = manifests.notes
    assert note.startswith(f"{name}:1: skipped ")


SECRET = "apiVersion: v1\nkind: Secret\nmetadata: {name: s, annotations: {copy: hunter2}}\n"


def test_a_secret_gives_its_values_and_never_shows_them():
    manifests = parse(SECRET + "data: {a: aHVudGVyMg==, b: eA==}\nstringData: {b: hunter2}")
    (secret,) = manifests.resources.values()
    assert secret.values == {"a": b"hunter2", "b": b"hunter2"}
    shown = f"{manifests!r} {secret} {secret.document()}"
    assert "hunter2" not in shown
    assert "aHVudGVyMg" not in shown


@pytest.mark.parametrize(
    "body",
    [
        "data: {a: hunter2}",
        "data: hunter2",
        "stringData: {a: [hunter2]}",
        "stringData: {a:hunter2}",
        "stringData: {a: x,hunter2}",
        "stringData: {a: *hunter2}",
        "stringData: {a: !hunter2 }",
        "stringData: {a: 'hunter2}",
        'stringData: {a: "\\hunter2"}',
        "stringData:\n  a: @hunter2",
    ],
)
def test_a_broken_secret_is_not_quoted(body):
    found = problems(SECRET + body)
    assert found
    assert "hunter2" not in str(found)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[" * 200_000, "nest"),
        ("- " * 200_000, "levels deep"),
        ("a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)), "levels"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(50)),
            "once aliases are expanded",
        ),
        (f"a: &a {'x' * 100_000}\nb: [{'*a,' * 2000}]", "once aliases are expanded"),
        (PERMISSION.replace("agent-alpha", "9" * 50_000), "reads this as a number"),
    ],
    ids=["flow", "block", "alias depth", "alias growth", "alias text", "digits"],
)
def test_input_is_bounded(text, expected):
    (problem,) = problems(text)
    assert expected in problem


_pieces = [
    *"[]{}:,-?&*!|>'\"#%\n\t\r \ufeff",
    "---\n",
    "<<: ",
    "&a ",
    "*a",
    "null",
    "1",
    '"\\ud800"',
]


@settings(max_examples=500)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 40), st.lists(st.sampled_from(_pieces), max_size=5)
)
def test_no_edit_crashes_the_loader(start, length, pieces):
    manifests = parse(CLEAN[:start] + "".join(pieces) + CLEAN[start + length :])
    assert manifests.resources or manifests.problems
    assert all(problem.line and str(problem).isprintable() for problem in manifests.problems)


_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.data(), _values)
def test_no_value_in_any_field_crashes_the_loader(data, value):
    written = data.draw(st.sampled_from([permission(), *DOCUMENTS]))
    written = holder = json.loads(json.dumps(written))
    while True:
        step = data.draw(st.sampled_from([*holder] if isinstance(holder, dict) else [0]))
        if isinstance(holder[step], str) or data.draw(st.booleans()):
            break
        holder = holder[step]
    holder[step] = value
    manifests = parse(json.dumps(written))
    assert manifests.resources or manifests.problems or manifests.notes


def test_folders_are_searched_once_and_in_order(tmp_path):
    for name in ("b.YML", "a/c.json", "a/notes.txt", ".git/d.yaml", "..2030/e.yaml", "f.yaml~"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    links = {"..data": "..2030", "e.yaml": "..data/e.yaml", ".#b.YML": "me@host", "a/loop": ".."}
    for name, target in (links | {"same.yaml": "b.YML"}).items():
        (tmp_path / name).symlink_to(target)
    os.mkfifo(tmp_path / "pipe.yaml")
    files = read_paths([tmp_path, tmp_path / "b.YML", tmp_path / "a/notes.txt"])
    assert [(str(path.relative_to(tmp_path)), data) for path, data in files.items()] == [
        ("a/c.json", b"a/c.json"),
        ("b.YML", b"b.YML"),
        ("e.yaml", b"..2030/e.yaml"),
        ("a/notes.txt", b"a/notes.txt"),
    ]


def test_a_missing_path_or_a_broken_link_is_an_error(tmp_path):
    with pytest.raises(GatepassError, match=r"cannot read .*absent: No such file"):
        read_paths([tmp_path / "absent"])
    (tmp_path / "p.yaml").symlink_to("gone")
    with pytest.raises(GatepassError, match=r"cannot read .*p\.yaml"):
        read_paths([tmp_path])
