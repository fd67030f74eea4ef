"""The functions that are not escalated, unless a DBService lists its own."""

_AGENTSH = """
    now current_timestamp current_date current_time current_schema current_schemas current_database
    current_user current_setting localtime localtimestamp statement_timestamp transaction_timestamp
    clock_timestamp timeofday nextval currval lastval extract date_part date_trunc age
    to_date to_timestamp to_char to_number to_hex to_tsvector to_tsquery
    plainto_tsquery phraseto_tsquery websearch_to_tsquery ts_rank ts_rank_cd ts_headline
    count sum avg min max stddev variance string_agg array_agg json_agg jsonb_agg
    bit_and bit_or bool_and bool_or every
    abs ceil ceiling floor round trunc sign power sqrt exp ln log mod div
    sin cos tan asin acos atan atan2 degrees radians pi random
    length char_length character_length octet_length bit_length lower upper initcap
    trim btrim ltrim rtrim substring substr left right position strpos replace translate overlay
    split_part regexp_replace regexp_matches regexp_split_to_array regexp_split_to_table
    concat concat_ws format chr ascii md5 coalesce nullif greatest least
    pg_typeof version session_user user inet_client_addr inet_server_addr
    json_extract_path json_extract_path_text json_typeof json_array_elements json_object_keys
    jsonb_extract_path jsonb_extract_path_text jsonb_typeof jsonb_array_elements jsonb_object_keys
    array_length array_lower array_upper array_position array_to_string cardinality unnest
    string_to_array
"""
# What the parser makes of AT TIME ZONE, LIKE .. ESCAPE and such, and the window functions.
_SYNTAX = """
    timezone like_escape similar_to_escape overlaps normalize is_normalized pg_collation_for
    row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value
    nth_value
"""
# With these psql, pg_dump and the drivers describe a database, and reset a pooled connection.
_CLIENTS = """
    format_type obj_description col_description shobj_description generate_series
    generate_subscripts quote_ident quote_literal to_regclass to_regtype array_remove
    json_build_object pg_backend_pid pg_is_in_recovery pg_encoding_to_char pg_options_to_table
    pg_get_constraintdef pg_get_expr pg_get_function_arguments pg_get_function_result
    pg_get_indexdef pg_get_partkeydef pg_get_ruledef pg_get_serial_sequence
    pg_get_statisticsobjdef_columns pg_get_triggerdef pg_get_userbyid pg_get_viewdef
    pg_collation_is_visible pg_function_is_visible pg_table_is_visible pg_type_is_visible
    pg_partition_ancestors pg_relation_is_publishable pg_size_pretty pg_table_size
    acldefault has_database_privilege pg_database_size pg_tablespace_location pg_tablespace_size
    pg_get_functiondef pg_get_function_identity_arguments pg_get_function_sqlbody
    pg_get_partition_constraintdef pg_operator_is_visible pg_advisory_unlock_all set_config
"""

SAFE_FUNCTIONS = frozenset(f"{_AGENTSH} {_SYNTAX} {_CLIENTS}".split())
