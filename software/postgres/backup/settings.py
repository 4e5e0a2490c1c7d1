"""Writes the end of dump.sql: the settings of the server, the databases and the roles."""
import re

from script import Entry, Script
from session import Session, identifier, literal, sql_file

# The values of these settings are lists of names, which SET takes one by one.
LISTS = {'local_preload_libraries', 'oauth_validator_libraries', 'search_path', 'session_preload_libraries',
         'shared_preload_libraries', 'temp_tablespaces'}

# These settings tie a server to its machine or to other servers. A clone must not write into its source's WAL archive,
# nor wait for its source's replicas.
UNPORTABLE = re.compile(r"""
    archive_.* | restore_command | recovery_(end_command|target.*) | primary_.* | promote_trigger_file
    | synchronous_standby_names | synchronized_standby_slots
    | listen_addresses | port | unix_socket_.* | ssl | ssl_.*(file|dir|command) | krb_server_keyfile
    | data_directory | (config|hba|ident|external_pid)_file | log_directory | default_tablespace | temp_tablespaces
""", re.VERBOSE)


def assignment(name: str, value: str) -> str:
    values = [value]
    if name in LISTS:
        items = re.findall(r'"((?:[^"]|"")*)"|([^,\s]+)', value)
        fold = str.lower if name == 'search_path' else str
        values = [fold(plain) or quoted.replace('""', '"') for quoted, plain in items] or ['']
    return f'SET {identifier(name)} TO {", ".join(map(literal, values))}'


def write_server_setting(script: Script, setting: dict) -> None:
    name, value = setting['name'], setting['value']
    statement = f'ALTER SYSTEM {assignment(name, value)}'
    if name in LISTS and not value:
        # ALTER SYSTEM would store a list of one empty name.
        statement = f'ALTER SYSTEM RESET {identifier(name)}'
    script.begin(Entry(name, 'SERVER SETTING'))
    if '.' in name:
        # ALTER SYSTEM refuses the setting of a module that is not loaded, unless the session has it.
        script.write(f'SELECT set_config({literal(name)}, {literal(value)}, false) '
                     f'WHERE current_setting({literal(name)}, true) IS NULL;\n')
    if setting['is_altered']:
        script.write(f'{statement};\n')
    else:
        # What initdb wrote is set only where the new server differs.
        script.write(f'SELECT {literal(statement)} FROM pg_file_settings WHERE lower(name) = {literal(name)} '
                     f'HAVING (array_agg(setting ORDER BY seqno DESC))[1] IS DISTINCT FROM {literal(value)} \\gexec\n')


def write_settings(script: Script, server: Session, databases: list[dict]) -> list[str]:
    """Writes the settings of roles, databases and the server. Returns the warnings."""
    names = {database['name'] for database in databases}
    for setting in server.rows(sql_file('role-settings')):
        if setting['database'] in names or setting['database'] is None:
            script.add(Entry(f'{setting["name"]} of {setting["target"]}', 'SETTING'),
                       f'ALTER {setting["target"]} {assignment(setting["name"], setting["value"])};')

    for database in databases:
        script.add(Entry(database['name'], 'DATABASE PROPERTIES'),
                   f'ALTER DATABASE {identifier(database["name"])} ALLOW_CONNECTIONS {database["is_open"]} '
                   f'IS_TEMPLATE {database["is_template"]} CONNECTION LIMIT {database["connection_limit"]};')

    warnings = []
    for setting in server.rows(sql_file('server-settings')):
        if not UNPORTABLE.fullmatch(setting['name']):
            write_server_setting(script, setting)
        elif setting['value'] not in ('', 'off'):
            warnings.append(f'The server setting {setting["name"]} is not kept, since it belongs to this machine or to '
                            'its peers. Set it again after a takeover, a switchover or a clone.')
    script.write('SELECT pg_catalog.pg_reload_conf();\n')
    return warnings
