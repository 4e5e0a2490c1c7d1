import { output } from './processes.ts'

/**
 * Returns pg_dump's output for one database, with each table's rows sorted. The values of sequences are left out, since
 * they change outside transactions.
 */
export async function sortedDumpOf(url) {
  const dump = await output('pg_dump', [url], { env: { PGOPTIONS: '-c role=none' } })
  return dump
    .replace(/^(\\(un)?restrict |SELECT pg_catalog\.setval|--).*\n/gm, '')
    .replace(
      /^(COPY .*\..* FROM stdin;\n)([\s\S]*?)^\\\.$/gm,
      (_all, head, rows) => head + rows.split('\n').sort().join('\n'),
    )
}
