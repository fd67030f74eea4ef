"""The words in which effects are described and rules are written. They are agentsh's."""

from collections.abc import Mapping
from enum import StrEnum, auto


class Dialect(StrEnum):
    POSTGRES = auto()
    AURORA_POSTGRES = auto()
    REDSHIFT = auto()
    COCKROACHDB = auto()

    @property
    def has_catalog(self) -> bool:
        """Whether its catalog is PostgreSQL's own, so that names can be looked up in it."""
        return self in (Dialect.POSTGRES, Dialect.AURORA_POSTGRES)


class Group(StrEnum):
    """The gravest first. A statement's effects are sorted in this order."""

    UNKNOWN = auto()
    UNSAFE_IO = auto()
    SCHEMA_DESTROY = auto()
    BULK_EXPORT = auto()
    PRIVILEGE = auto()
    DELETE = auto()
    SCHEMA_CREATE = auto()
    SCHEMA_ALTER = auto()
    BULK_LOAD = auto()
    PROCEDURAL = auto()
    MODIFY = auto()
    WRITE = auto()
    MAINTENANCE = auto()
    LOCK = auto()
    READ = auto()
    TRANSACTION = auto()
    SESSION = auto()
    NOTIFY = auto()


RANK: Mapping[Group, int] = {group: rank for rank, group in enumerate(Group)}

SUBTYPES: Mapping[Group, frozenset[str]] = {
    group: frozenset(names.split())
    for group, names in {
        Group.UNSAFE_IO: """
            create_subscription alter_subscription drop_subscription
            create_server alter_server drop_server
            create_user_mapping alter_user_mapping drop_user_mapping
            create_tablespace alter_tablespace drop_tablespace
            copy_to_path copy_from_path copy_to_program copy_from_program
            large_object_io server_file_read dblink_call fdw_access""",
        Group.SCHEMA_DESTROY: """
            drop_table drop_database drop_schema drop_index drop_view drop_function
            drop_publication truncate""",
        Group.BULK_EXPORT: "copy_to_stdout unload_to_s3",
        Group.PRIVILEGE: """
            grant revoke create_role alter_role drop_role alter_system security_label""",
        Group.SCHEMA_CREATE: """
            create_table create_index create_view create_schema create_function
            create_materialized_view create_extension create_database create_publication""",
        Group.SCHEMA_ALTER: "alter_publication alter_tablespace",
        Group.BULK_LOAD: "copy_from_stdin copy_from_s3",
        Group.PROCEDURAL: """
            call do_or_anon function_call_protocol do anonymous_block escalated_function_call""",
        Group.LOCK: "access_share advisory",
        Group.SESSION: """
            set set_search_path set_role set_session_authorization set_local reset reset_all
            discard discard_all discard_temp discard_plans discard_sequences cancel_request""",
    }.items()
}


class Kind(StrEnum):
    TABLE = auto()
    VIEW = auto()
    SEQUENCE = auto()
    INDEX = auto()
    FUNCTION = auto()
    SCHEMA = auto()
    ROLE = auto()
    GUC = auto()
    PUBLICATION = auto()
    SUBSCRIPTION = auto()
    SERVER = auto()
    USER_MAPPING = auto()
    TABLESPACE = auto()
    EXTERNAL_ENDPOINT = auto()
    FILESYSTEM_PATH = auto()
    PROGRAM = auto()


RELATION_KINDS = frozenset({Kind.TABLE, Kind.VIEW, Kind.SEQUENCE, Kind.INDEX})


class Resolution(StrEnum):
    """How surely a name is known, the best first. An effect takes its worst object's."""

    CATALOG_RESOLVED = auto()
    QUALIFIED_SYNTACTIC = auto()
    UNQUALIFIED_SYNTACTIC = auto()
    AMBIGUOUS_AFTER_SEARCH_PATH = auto()
    MAYBE_TEMP_SHADOWED = auto()
    UNRESOLVED = auto()
    CATALOG_UNRESOLVED = auto()
    CATALOG_UNAVAILABLE = auto()


class Decision(StrEnum):
    """The mildest first."""

    ALLOW = auto()
    AUDIT = auto()
    REDIRECT = auto()
    APPROVE = auto()
    DENY = auto()
