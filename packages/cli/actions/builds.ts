import { isUnreachable } from '#client/transport/refusals'
import { waitForRelease } from '#client/workflows/waiting'
import { errorCode } from '#runtime/errors'
import { sleep } from '#runtime/time'
import type { ComputerView } from '#types/computer'
import { note, print, printJson } from '../terminal/output.ts'
import { FOLLOW_PAUSE_MS, type LogFlags, linesOf } from './logs.ts'
import type { Session } from './session.ts'

/** Reads on in the log of a release's builds on one computer. */
class BuildLog {
  private cursor: string | undefined

  constructor(
    private readonly master: Session['master'],
    private readonly release: string,
    private readonly computer: string,
  ) {}

  async newLines(lines?: number): Promise<string[]> {
    const { cursor, items } = await this.master.buildLogs(this.computer, this.release, { after: this.cursor, lines })
    this.cursor = cursor
    return items.flatMap(({ text }) => linesOf(text))
  }

  /** A reader who follows sits out an agent that is away. A stock node never answers. */
  async newLinesIfAny(lines?: number): Promise<string[] | undefined> {
    try {
      return await this.newLines(lines)
    } catch (error) {
      if (isUnreachable(error) || errorCode(error) === 'NO_ANSWER') return undefined
      throw error
    }
  }
}

export async function showBuildLogsCommand(
  { master, flags }: Session<LogFlags>,
  release: string,
  computer: string,
): Promise<void> {
  const log = new BuildLog(master, release, computer)
  let lines = await log.newLines(flags.lines)
  if (flags.json && !flags.follow) return printJson(lines.map((text) => ({ text })))
  for (;;) {
    for (const text of lines) print(flags.json ? JSON.stringify({ text }) : text)
    // A pipe whose reader has gone ends it too.
    if (!flags.follow || process.stdout.errored) return
    await sleep(FOLLOW_PAUSE_MS)
    lines = (await log.newLinesIfAny()) ?? []
  }
}

/** Supplies a release and waits for it, showing the output of its build. */
export async function supplyAndWatch({ master, patience }: Session, release: string, id: string): Promise<void> {
  const statusIn = ({ releases }: ComputerView): string | undefined =>
    releases.find((entry) => entry.release === release)?.status
  const log = new BuildLog(master, release, id)
  // What earlier builds printed is passed over.
  if (statusIn(await master.computer(id)) === 'error') await log.newLinesIfAny(0)
  let isBuilding = statusIn(await master.supply(id, release)) === 'pending'
  const waiting = new AbortController()

  // It ends with the first attempt, since a computer repeats one that failed.
  async function watch(): Promise<void> {
    while (isBuilding) {
      await sleep(FOLLOW_PAUSE_MS, waiting.signal)
      isBuilding = !waiting.signal.aborted && statusIn(await master.computer(id)) === 'pending'
      const lines = await log.newLinesIfAny()
      if (!lines) return
      for (const line of lines) note(line)
    }
  }
  // The wait itself tells of a master that fails.
  const watching = watch().catch(() => undefined)
  try {
    await waitForRelease(master, id, release, patience)
  } finally {
    waiting.abort()
    await watching
  }
}
