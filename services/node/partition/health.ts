import type { Owner } from '#runtime/system/files'
import { asUser, describeFailure, runProgram } from '#runtime/system/programs'
import { backoff, SECOND } from '#runtime/time'
import type { Executable } from '#types/profile-run'
import { cleanEnvironment } from '../sandbox/environment.ts'
import type { Layout } from '../state/layout.ts'
import { lastLines } from '../state/log-reader.ts'
import { executablePath, logFile, programName } from '../supervisor/config.ts'
import { type KeptStatus, readStatus, timeSinceChange } from '../supervisor/keeper-status.ts'

const PROMISE_LIMIT_MS = 20 * SECOND
const PROMISES_AT_ONCE = 4
/** With no promise to vouch for it, a service must stay up this long after its first start. */
const FIRST_PROOF_MS = 300
const LONGEST_PROOF_MS = 10 * SECOND
const EXITS_OF_A_LOOP = 3

export interface Subject {
  layout: Layout
  partition: string
  user: Owner | undefined
  executables: Executable[]
}

export interface Failure {
  message: string
  /** Whether waiting for it to start up would be in vain. */
  isCertain: boolean
}

export interface ServiceState {
  service: Executable
  status: KeptStatus | undefined
}

export function serviceStates({ layout, partition, executables }: Subject): Promise<ServiceState[]> {
  const services = executables.filter(({ folder }) => folder.startsWith('service'))
  return Promise.all(
    services.map(async (service) => ({ service, status: await readStatus(layout, programName(partition, service)) })),
  )
}

export async function describeExit({ layout, partition }: Subject, { service, status }: ServiceState): Promise<string> {
  const { text } = await lastLines(logFile(layout, partition, service), 10)
  // The keeper marks each exit, so this is what the run before the last mark printed.
  const runs = text.split(/\[slapstack .*\n/)
  const output = (runs.at(-2) ?? text).trim().split('\n').slice(-3).join('\n').slice(-600)
  return `The service ${service.name} ${status?.cause}${output ? `: ${output}` : '.'}`
}

/** A service that has exited must stay up the longer, the more often it did. */
function isUp(status: KeptStatus | undefined, hasPromises: boolean): boolean {
  if (!status?.running) return false
  const firstProof = hasPromises ? 0 : FIRST_PROOF_MS
  const proof = status.exits === 0 ? firstProof : backoff(status.exits, SECOND / 2, LONGEST_PROOF_MS)
  return timeSinceChange(status) >= proof
}

async function promiseFailures(subject: Subject, promises: Executable[], signal: AbortSignal): Promise<string[]> {
  const { layout, partition, user } = subject
  const cwd = layout.partition(partition)
  const options = { cwd, env: cleanEnvironment(cwd), timeoutMs: PROMISE_LIMIT_MS, signal }
  const queue = promises.values()
  const failures: string[] = []
  async function work(): Promise<void> {
    for (const promise of queue) {
      const outcome = await runProgram(asUser(user, [executablePath(layout, partition, promise)]), options)
      if (outcome.failure) failures.push(describeFailure(`The promise ${promise.name}`, outcome))
    }
  }
  await Promise.all(Array.from({ length: PROMISES_AT_ONCE }, work))
  return failures.sort()
}

/** What is wrong with a started instance, or undefined if its services run and its promises hold. */
export async function findFailure(subject: Subject, signal: AbortSignal): Promise<Failure | undefined> {
  const promises = subject.executables.filter(({ folder }) => folder === 'promise')
  const down = (await serviceStates(subject)).find(({ status }) => !isUp(status, promises.length > 0))
  if (down) {
    const exits = down.status?.exits ?? 0
    const message = exits > 0 ? await describeExit(subject, down) : `The service ${down.service.name} is starting.`
    return { message, isCertain: exits >= EXITS_OF_A_LOOP }
  }
  const failures = await promiseFailures(subject, promises, signal)
  return failures.length > 0 ? { message: failures.join('\n'), isCertain: false } : undefined
}
