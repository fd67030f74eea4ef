"""One pass over a statement's whole tree, with no recursion."""

from gatepass.sql.classifier import (
    administration,
    commands,
    definitions,
    expressions,
    places,
    queries,
    unclassified,
)
from gatepass.sql.classifier.notes import ANY_TABLE, ROW_GROUPS, Heading, Notes, Scope
from gatepass.sql.parser import Node, options_of, unwrapped
from gatepass.sql.vocabulary import RELATION_KINDS, Group, Kind

_VISITORS = {**expressions.VISITORS, **queries.VISITORS}
_DEFINITIONS = {**definitions.HANDLERS, **administration.HANDLERS}
_HANDLERS = {**commands.HANDLERS, **_DEFINITIONS}
_HAVE_BODIES = frozenset({"DoStmt", "CreateFunctionStmt"})
_INDIFFERENT_TO_CONSTANTS = frozenset({*queries.VISITORS, "TransactionStmt"})
_SAMPLES_OF_ANY_TABLE = frozenset(
    {"pg_stats", "pg_stats_ext", "pg_stats_ext_exprs", "pg_statistic", "pg_statistic_ext_data"}
)


def notes_on(tree: Node) -> Notes:
    node_type, root = unwrapped(tree)
    notes = Notes(node_type.removesuffix("Stmt").upper(), root=root)
    notes.depends_on_constants = node_type not in _INDIFFERENT_TO_CONSTANTS
    try:
        _walk(notes, tree)
    except (LookupError, TypeError, AttributeError):
        notes.give_up("its tree has a form that has no classification")
    _conclude(notes)
    if node_type != "SelectStmt":
        notes.not_rewritable = "it is not a plain SELECT"
    return notes


def _walk(notes: Notes, tree: Node) -> None:
    _visit(notes, tree, None)
    verb = notes.verb
    while notes.pending:
        value, scope = notes.pending.pop()
        if isinstance(value, list):
            notes.pending.extend((item, scope) for item in reversed(value))
        elif isinstance(value, dict) and value:
            _visit(notes, value, scope)
    notes.verb = verb  # and not that of a statement within it


def _visit(notes: Notes, value: Node, scope: Scope | None) -> None:
    name, node = unwrapped(value)
    if name in expressions.LEAVES:
        return
    if name in _VISITORS:
        _VISITORS[name](notes, node, scope)
    elif name in expressions.INERT:
        notes.walk(node, scope)
    elif name in _HANDLERS:
        notes.verb, handle = _HANDLERS[name]
        notes.unsettles |= name in _DEFINITIONS
        handle(notes, node)
        if name in _HAVE_BODIES:
            notes.holds_secret |= _body_mentions_password(node)
    elif name.endswith("Stmt") and name[0].isupper():
        unclassified.note_statement(notes, name, node)
    elif name[0].isupper():
        notes.give_up(f"the node {name} has no classification")
        notes.walk(node, scope)
    # A field that can hold only one type of node has it without the type's name.
    elif "relname" in value:
        expressions.read(notes, value, scope)
    else:
        notes.walk(value, scope)


def _body_mentions_password(node: Node) -> bool:
    options = options_of(node.get("options") or node.get("args") or [])
    return "password" in str(options.get("as")).lower()


def _conclude(notes: Notes) -> None:
    if notes.names_in_strings:
        notes.not_rewritable = "it names a relation in a string"
        if notes.unsettles and any(heading.group is Group.SESSION for heading in notes.effects):
            notes.give_up("it changes what names mean while it looks up a name in a string")
    if notes.declares_cursor and (notes.unsettles or notes.quoted_queries):
        notes.give_up("the cursor would look up names, or change what they mean, at a later FETCH")
    if _stores_expressions(notes) and (
        notes.quoted_queries or any(call.name == "set_config" for call in notes.calls)
    ):
        notes.give_up("the definition would look up names, or change what they mean, when used")
    # Row counts and error messages tell what an expression saw.
    if notes.names_columns:
        notes.imply(Group.READ, "", notes.changed)
    for group, subtype, *_ in dict.fromkeys(notes.exports):
        notes.imply(group, subtype, notes.effects.get(Heading(Group.READ), ()))
    # EXPLAIN runs the arguments of an EXECUTE.
    if notes.only_plans and notes.executes is None:
        _keep_to_planning(notes)
    _imply_any_table(notes)
    places.note_roundabout_paths(notes)
    if not notes.effects:
        notes.give_up("it has no effect that is known")


def _imply_any_table(notes: Notes) -> None:
    read = Heading(Group.READ)
    named = notes.effects.get(read, {})
    for target in [*named, *notes.implied.get(read, ())]:
        name = target.name.lower()
        if name in _SAMPLES_OF_ANY_TABLE or name.startswith("pg_toast_"):
            notes.imply(Group.READ, "", [ANY_TABLE])
    # What no lookup can find could be a foreign table, or a view of a table in another schema.
    for target in named:
        if target.is_opaque and target.kind is Kind.TABLE:
            notes.imply(Group.READ, "", [ANY_TABLE] if target.schema else [])
            notes.imply(Group.UNSAFE_IO, "fdw_access", [ANY_TABLE])


def _stores_expressions(notes: Notes) -> bool:
    defines = any(each.group in (Group.SCHEMA_CREATE, Group.SCHEMA_ALTER) for each in notes.effects)
    return defines and notes.verb not in ("CREATE_TABLE_AS", "SELECT_INTO")


def _keep_to_planning(notes: Notes) -> None:
    """A plan changes nothing, but shows statistics. Calls stay: the planner may run them."""
    for heading, objects in list(notes.effects.items()):
        if heading.group in ROW_GROUPS or heading.group is Group.SCHEMA_CREATE:
            del notes.effects[heading]
            existing = [each for each in objects if each.kind in RELATION_KINDS and not each.is_new]
            notes.add(Group.READ, "", existing)
