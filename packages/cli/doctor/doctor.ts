import { errorCode } from '#runtime/errors'
import { formatCount } from '#runtime/formats/units'
import { type JoinSettings, joinSettingsIn } from '../machines/node.ts'
import { joinText, paint, paragraphs, progress, resultPrinter } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { checkCluster } from './cluster.ts'
import type { Diagnostic } from './diagnostic.ts'
import { checkNode } from './node.ts'
import { checkPrograms } from './programs.ts'

interface DoctorFlags {
  cfg?: string
  json?: boolean
  dir: string
}

/** Returns undefined if the folder holds no node, or one that belongs to another user. */
function findNode(dir: string): Promise<JoinSettings | undefined> {
  return joinSettingsIn(dir)
    .read()
    .catch((error) => (errorCode(error) === 'EACCES' ? undefined : Promise.reject(error)))
}

async function checkAll({ cfg, dir }: DoctorFlags): Promise<Diagnostic[]> {
  const node = await findNode(dir)
  const ofNode = node ? await checkNode(dir, node) : []
  const ofCluster = await checkCluster(cfg, { isNode: node !== undefined })
  const isNew = ({ topic, name }: Diagnostic): boolean =>
    !ofNode.some((other) => other.topic === topic && other.name === name)
  return [...(await checkPrograms({ areOnDemand: node?.network !== undefined })), ...ofNode, ...ofCluster.filter(isNew)]
}

export async function runDoctor(flags: DoctorFlags): Promise<void> {
  progress('Checking.')
  const diagnostics = await checkAll(flags)
  const problems = diagnostics.filter(({ status }) => status !== 'ok')
  const rows = diagnostics.map(({ status, topic, name, found }) => [paint(status), topic, name, found])
  const remedies = [...new Set(problems.flatMap(({ remedy }) => remedy ?? []))].map((remedy) => {
    const names = problems.flatMap((problem) => (problem.remedy === remedy ? problem.name : []))
    return `${names.join(', ')}: ${remedy}`
  })
  const summary = problems.length === 0 ? 'Nothing is wrong.' : `${formatCount(problems.length, 'thing')} to mend:`
  const text = paragraphs(
    tableOrMessage(['STATUS', 'CHECK', 'OF', 'FOUND'], rows, ''),
    joinText([summary, ...remedies], '\n  '),
  )
  resultPrinter(flags)(diagnostics, text)
  if (problems.some(({ status }) => status === 'error')) process.exitCode = 1
}
