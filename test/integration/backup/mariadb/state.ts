import { query } from '#test/databases'

const quoted = (name) => `CONCAT('\`', REPLACE(${name}, '\`', '\`\`'), '\`')`
const qualified = (database, name) => `CONCAT(${quoted(database)}, '.', ${quoted(name)})`
const isUsers = (database) => `${database} NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')`
const TABLE = qualified('t.table_schema', 't.table_name')

/** Statements that show every definition and row. Each is in hexadecimal, so that any name passes the client. */
const STATEMENTS = `
  SELECT HEX(CONCAT('SHOW CREATE TABLE ', ${TABLE})) FROM information_schema.tables t WHERE ${isUsers('table_schema')};
  SELECT HEX(CONCAT('SHOW CREATE DATABASE ', ${quoted('schema_name')})) FROM information_schema.schemata;
  SELECT HEX(CONCAT('SHOW CREATE ', type, ' ', ${qualified('db', 'name')})) FROM mysql.proc WHERE ${isUsers('db')};
  SELECT HEX(CONCAT('SHOW CREATE EVENT ', ${qualified('db', 'name')})) FROM mysql.event;
  SELECT HEX(CONCAT('SHOW GRANTS FOR ', QUOTE(user), IF(host = '', '', CONCAT('@', QUOTE(host))))) FROM mysql.global_priv
    WHERE user NOT LIKE 'slapstack%';
  SELECT HEX(CONCAT('SELECT ', QUOTE(${TABLE}), ', ',
      GROUP_CONCAT(IF(data_type IN ('float', 'double'), CONCAT(${quoted('column_name')}, ' + 0e0'),
        CONCAT('HEX(CONCAT(', ${quoted('column_name')}, '))')) ORDER BY ordinal_position),
      ' FROM ', ${TABLE}, IF(table_type = 'SYSTEM VERSIONED', ' FOR SYSTEM_TIME ALL', '')))
    FROM information_schema.tables t JOIN information_schema.columns c
      ON BINARY c.table_schema = t.table_schema AND BINARY c.table_name = t.table_name
    WHERE ${isUsers('t.table_schema')} AND ${isUsers('c.table_schema')} AND t.table_schema <> 'ballast'
    GROUP BY BINARY t.table_schema, BINARY t.table_name;`

const TRIGGERS = `SELECT trigger_schema, trigger_name, event_object_table, action_timing, event_manipulation, action_order,
  action_statement, sql_mode, definer, character_set_client FROM information_schema.triggers;`

/**
 * Returns all that a server holds, as sorted lines. It leaves out the rows of "ballast", which only slows an export.
 */
export async function stateOf(url) {
  const statements = (await query(url, STATEMENTS)).split('\n').map((hex) => `${Buffer.from(hex, 'hex')};\n`)
  const state = await query(url, statements.join('') + TRIGGERS)
  // A counter is no part of a transaction, so a backup may hold a later one.
  return state
    .replaceAll(/ AUTO_INCREMENT=\d+/g, '')
    .split('\n')
    .sort()
    .join('\n')
}
