import { formatCount } from '#runtime/formats/units'
import { joined, paint, paragraphs, progress, shower } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { checkCluster } from './cluster.ts'
import { checkPrograms } from './programs.ts'

export async function doctor(flags: { cfg?: string; json?: boolean }): Promise<void> {
  progress('Checking.')
  const checkups = [...(await checkPrograms()), ...(await checkCluster(flags.cfg))]
  const flawed = checkups.filter(({ status }) => status !== 'ok')
  const rows = checkups.map(({ status, topic, name, found }) => [paint(status), topic, name, found])
  const remedies = flawed.flatMap(({ name, remedy }) => (remedy ? `${name}: ${remedy}` : []))
  const verdict = flawed.length === 0 ? 'Nothing is wrong.' : `${formatCount(flawed.length, 'thing')} to mend:`
  const text = paragraphs(listing(['STATUS', 'CHECK', 'OF', 'FOUND'], rows, ''), joined([verdict, ...remedies], '\n  '))
  shower(flags)(checkups, text)
  if (flawed.some(({ status }) => status === 'error')) process.exitCode = 1
}
