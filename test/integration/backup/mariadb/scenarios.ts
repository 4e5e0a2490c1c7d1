import fc from 'fast-check'
import { hostileText } from '#test/properties'
import { repeatForever } from '#test/workload'

const hexOf = (bytes) => `x'${Buffer.from(bytes).toString('hex')}'`
const quoted = (value) => `'${value}'`
const bytes = fc.uint8Array({ maxLength: 12 }).map(hexOf)
const text = hostileText.map((words) => `_utf8mb4 ${hexOf([...words].slice(0, 20).join(''))}`)
const moment = fc
  .date({ min: new Date('1971-01-01'), max: new Date('2037-01-01'), noInvalidDate: true })
  .map((date) => quoted(date.toISOString().slice(0, -1)))
const finite = { noNaN: true, noDefaultInfinity: true }
const exponential = (number) => number.toExponential()

/** Each type, with literals of its values. */
const TYPES = {
  bigint: fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  'decimal(20,6)': fc.integer().map((number) => number / 1000),
  float: fc.float(finite).map(exponential),
  'float(9,3)': fc.integer({ min: -1e8, max: 1e8 }).map((number) => number / 1000),
  double: fc.double(finite).map(exponential),
  'bit(9)': fc.nat(511),
  'datetime(3)': moment,
  'timestamp(3) NULL': moment,
  'varchar(20)': text,
  'varchar(20) COLLATE utf8mb4_unicode_520_ci': text,
  'varchar(20) COLLATE utf16_bin': text,
  text,
  'varchar(20) COLLATE latin1_german2_ci': bytes,
  'char(4) CHARSET cp932': fc.constantFrom("x'8790'", "x'81e0'", "x'955c'"),
  'varbinary(20)': bytes,
  blob: bytes,
  "enum('a', 'é', '😀')": fc.constantFrom("'a'", "'é'", "'😀'"),
  "set('a', 'b''s')": fc.constantFrom("''", "'a'", "'a,b''s'"),
  uuid: fc.uuid({ version: 4 }).map(quoted),
  inet6: fc.ipV4().map((address) => quoted(`::ffff:${address}`)),
  json: fc.json({ maxDepth: 1 }).map((json) => `_utf8mb4 ${hexOf(json)}`),
}

/** The server itself garbles a quote or a backslash in such a default. */
const isSoundDefault = (type, literal) => !['text', 'json'].includes(type) || !/x'(..)*(27|5c)/.test(literal)

const ROWS = 5

const column = fc.constantFrom(...Object.keys(TYPES)).chain((type) =>
  fc.record({
    type: fc.constant(type),
    fallback: fc.option(
      TYPES[type].filter((literal) => isSoundDefault(type, literal)),
      { freq: 2 },
    ),
    values: fc.array(fc.option(TYPES[type]), { minLength: ROWS, maxLength: ROWS }),
    visibility: fc.constantFrom('', '', 'INVISIBLE'),
  }),
)

const table = fc.record({
  columns: fc.array(column, { minLength: 2, maxLength: 6 }),
  generated: fc.constantFrom('VIRTUAL', 'STORED'),
  options: fc.constantFrom(
    ...['', '', 'ROW_FORMAT = COMPACT', 'ENGINE = Aria', 'ENGINE = MyISAM'],
    ...['PARTITION BY HASH (id) PARTITIONS 2', 'COLLATE utf8mb4_bin'],
  ),
})

const namesOf = (columns) => ['id', 'n', ...columns.map((_column, index) => `c${index}`)]

function insertion(name, { columns }) {
  const rowOf = (_row, id) => `(${[id, id, ...columns.map(({ values }) => values[id] ?? 'NULL')]})`
  return `REPLACE INTO ${name} (${namesOf(columns)}) VALUES ${Array.from({ length: ROWS }, rowOf)}`
}

function creation(name, { columns, generated, options }) {
  const definitions = columns.map(
    ({ type, fallback, visibility }, index) => `c${index} ${type} ${visibility} DEFAULT ${fallback ?? 'NULL'}`,
  )
  return `CREATE TABLE ${name} (id int PRIMARY KEY, n int, twice int AS (2 * n) ${generated}, ${definitions}) ${options}`
}

/** Each view is named before the one that it reads, and so is dumped before it unless they are put in order. */
const objectsOf = (name, shape) => [
  creation(name, shape),
  insertion(name, shape),
  `CREATE FUNCTION count_${name}() RETURNS int READS SQL DATA RETURN (SELECT COUNT(*) FROM ${name})`,
  `CREATE VIEW inner_${name} AS SELECT id, n, count_${name}() AS total FROM ${name}`,
  `CREATE VIEW above_${name} AS SELECT id, total FROM inner_${name}`,
  `CREATE TRIGGER before_${name} BEFORE INSERT ON ${name} FOR EACH ROW SET NEW.n = NEW.n + 1`,
  `CREATE EVENT clear_${name} ON SCHEDULE EVERY 1 YEAR STARTS '2037-01-01' DO DELETE FROM ${name}`,
  `GRANT SELECT (id) ON ${name} TO reader`,
  `GRANT EXECUTE ON FUNCTION count_${name} TO reader`,
]

/** Each change leaves the schema so that any other can follow. */
const CHANGES = {
  migrate: (name, { columns }) => [
    `CREATE TABLE fresh LIKE ${name}`,
    `INSERT INTO fresh (${namesOf(columns)}) SELECT ${namesOf(columns)} FROM ${name}`,
    `RENAME TABLE ${name} TO former, fresh TO ${name}`,
    'DROP TABLE former',
  ],
  truncate: (name, shape) => [`TRUNCATE ${name}`, insertion(name, shape)],
  reload: (name, shape) => [
    `DELETE FROM ${name}`,
    `LOCK TABLES ${name} WRITE; ALTER TABLE ${name} DISABLE KEYS; ${insertion(name, shape)};
      ALTER TABLE ${name} ENABLE KEYS; UNLOCK TABLES`,
  ],
  alter: (name) => [`ALTER TABLE ${name} ADD extra int DEFAULT 7`, `ALTER TABLE ${name} DROP extra, ALGORITHM = COPY`],
  update: (name) => [`UPDATE ${name} SET n = n + 1`],
  grant: (name) => [`GRANT UPDATE ON ${name} TO reader`, `REVOKE UPDATE ON ${name} FROM reader`],
  program: (name) => [`CREATE PROCEDURE touch() UPDATE ${name} SET n = 0`, 'DROP PROCEDURE touch'],
}

const START = [
  'CREATE DATABASE IF NOT EXISTS ballast',
  'CREATE TABLE IF NOT EXISTS ballast.filler SELECT MD5(seq) AS text FROM seq_1_to_100000',
  ...['DROP DATABASE db', 'CREATE DATABASE db', 'USE db', 'CREATE OR REPLACE USER reader'],
]

export const scenarios = fc
  .record({
    tables: fc.array(table, { minLength: 3, maxLength: 5 }),
    changes: fc.array(fc.tuple(fc.constantFrom(...Object.keys(CHANGES)), fc.nat()), { minLength: 8 }),
  })
  .map(({ tables, changes }) => ({
    schema: [...START, ...tables.flatMap((shape, index) => objectsOf(`t${index}`, shape))].join(';\n'),
    steps: repeatForever(
      changes.flatMap(([kind, pick]) => CHANGES[kind](`t${pick % tables.length}`, tables[pick % tables.length])),
    ),
  }))
