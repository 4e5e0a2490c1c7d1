import { setFlagsFromString } from 'node:v8'
import { describeError } from './errors.ts'

export interface RunningService {
  stop(): Promise<void>
}

/** What a service tells a parent that started it with an IPC channel. */
export type StartReport = { ready: true } | { error: string }

function tellParent(report: StartReport): Promise<void> {
  return new Promise((resolve) => {
    if (!process.send || !process.connected) resolve()
    else process.send(report, () => resolve())
  })
}

/** Runs a service as this process's one job, until a signal comes or the parent that watches it is gone. */
export async function runService(start: () => Promise<RunningService>): Promise<never> {
  // By default V8 lets garbage grow to several times the live heap, and long polls leave much of it.
  setFlagsFromString('--heap-growing-percent=15')
  // Without a handler, SIGUSR1 makes Node open a debugger port.
  process.on('SIGUSR1', () => undefined)
  const stopAsked = new Promise<undefined>((resolve) => {
    for (const event of ['SIGINT', 'SIGTERM', 'disconnect']) process.on(event, () => resolve(undefined))
  })

  let service: RunningService | undefined
  try {
    service = await Promise.race([start(), stopAsked])
  } catch (error) {
    await tellParent({ error: describeError(error) })
    throw error
  }
  if (service) {
    // The young heap has the size that a start needs. Under load V8 would double it again, for little speed.
    setFlagsFromString('--semi-space-growth-factor=1')
    await tellParent({ ready: true })
    await stopAsked
    await service.stop()
  }
  process.exit(0)
}
