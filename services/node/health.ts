import { open } from 'node:fs/promises'
import { type Owner, unlessMissing } from '#runtime/files'
import { asUser, describeFailure, runProgram } from '#runtime/programs'
import { SECOND } from '#runtime/time'
import type { Executable } from '#types/profile-run'
import { cleanEnvironment } from './environment.ts'
import type { Layout } from './layout.ts'
import type { Supervisor } from './supervisor.ts'
import { executablePath, logFile, programName } from './supervisor-config.ts'

const PROMISE_LIMIT_MS = 20 * SECOND
const LOG_TAIL_BYTES = 600

export interface Subject {
  layout: Layout
  supervisor: Supervisor
  partition: string
  user: Owner | undefined
  executables: Executable[]
}

async function lastLines(path: string): Promise<string> {
  const file = await unlessMissing(open(path))
  if (!file) return ''
  try {
    const position = Math.max(0, (await file.stat()).size - LOG_TAIL_BYTES)
    const { buffer, bytesRead } = await file.read({ buffer: Buffer.alloc(LOG_TAIL_BYTES), position })
    return [...new Set(buffer.toString('utf8', 0, bytesRead).trim().split('\n').slice(-3))].join('\n')
  } finally {
    await file.close()
  }
}

async function serviceFailure(
  { layout, supervisor, partition, executables }: Subject,
  service: Executable,
): Promise<string | undefined> {
  const { statename, spawnerr, stop } = await supervisor.process(programName(partition, service))
  // supervisord calls a process running after a second. Promises can vouch for a first start sooner.
  const vouched = stop === 0 && executables.some(({ folder }) => folder === 'promise')
  if (statename === 'RUNNING' || (statename === 'STARTING' && vouched)) return undefined
  const log = logFile(layout, partition, service)
  return `The service ${service.name} is not running: ${(await lastLines(log)) || spawnerr} (its log is ${log})`
}

async function promiseFailure(subject: Subject, promise: Executable, signal: AbortSignal): Promise<string | undefined> {
  const { layout, partition, user } = subject
  const cwd = layout.partition(partition)
  const command = asUser(user, [executablePath(layout, partition, promise)])
  const outcome = await runProgram(command, { cwd, env: cleanEnvironment(cwd), timeoutMs: PROMISE_LIMIT_MS, signal })
  return outcome.failure && describeFailure(`The promise ${promise.name}`, outcome)
}

/** The first thing that is wrong with a started instance, or undefined if its services run and its promises hold. */
export async function findFailure(subject: Subject, signal: AbortSignal): Promise<string | undefined> {
  const services = subject.executables.filter(({ folder }) => folder.startsWith('service'))
  for (const service of services) {
    const failure = await serviceFailure(subject, service)
    if (failure) return failure
  }
  for (const promise of subject.executables.filter(({ folder }) => folder === 'promise')) {
    const failure = await promiseFailure(subject, promise, signal)
    if (failure) return failure
  }
  return undefined
}
