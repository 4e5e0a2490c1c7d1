import { formatCount } from '#runtime/formats/units'
import { joinText, paint, paragraphs, progress, resultPrinter } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { checkCluster } from './cluster.ts'
import { checkPrograms } from './programs.ts'

export async function runDoctor(flags: { cfg?: string; json?: boolean }): Promise<void> {
  progress('Checking.')
  const diagnostics = [...(await checkPrograms()), ...(await checkCluster(flags.cfg))]
  const problems = diagnostics.filter(({ status }) => status !== 'ok')
  const rows = diagnostics.map(({ status, topic, name, found }) => [paint(status), topic, name, found])
  const remedies = problems.flatMap(({ name, remedy }) => (remedy ? `${name}: ${remedy}` : []))
  const summary = problems.length === 0 ? 'Nothing is wrong.' : `${formatCount(problems.length, 'thing')} to mend:`
  const text = paragraphs(
    tableOrMessage(['STATUS', 'CHECK', 'OF', 'FOUND'], rows, ''),
    joinText([summary, ...remedies], '\n  '),
  )
  resultPrinter(flags)(diagnostics, text)
  if (problems.some(({ status }) => status === 'error')) process.exitCode = 1
}
