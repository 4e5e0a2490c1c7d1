import { output } from './processes.ts'

/** The stock dump of one database, with each table's rows sorted. Sequences stand outside transactions, so they are left out. */
export async function contentOf(url) {
  const dump = await output('pg_dump', [url], { env: { PGOPTIONS: '-c role=none' } })
  return dump
    .replace(/^(\\(un)?restrict |SELECT pg_catalog\.setval|--).*\n/gm, '')
    .replace(
      /^(COPY .*\..* FROM stdin;\n)([\s\S]*?)^\\\.$/gm,
      (_all, head, rows) => head + rows.split('\n').sort().join('\n'),
    )
}
