import { isUnreachable } from '#client/transport/refusals'
import { waitForRelease } from '#client/workflows/waiting'
import { errorCode } from '#runtime/errors'
import { sleep } from '#runtime/time'
import type { ComputerView } from '#types/computer'
import { note, print, printJson } from '../terminal/output.ts'
import type { CommandContext } from './context.ts'
import { FOLLOW_PAUSE_MS, type LogFlags, linesOf } from './logs.ts'

/** Reads the log of a release's builds on one computer. Each call continues where the last one ended. */
class BuildLog {
  private cursor: string | undefined

  constructor(
    private readonly master: CommandContext['master'],
    private readonly release: string,
    private readonly computer: string,
  ) {}

  async newLines(lines?: number): Promise<string[]> {
    const { cursor, items } = await this.master.buildLogs(this.computer, this.release, { after: this.cursor, lines })
    this.cursor = cursor
    return items.flatMap(({ text }) => linesOf(text))
  }

  /**
   * Returns undefined if the agent does not answer. An agent may be away for a while, and a stock node never answers.
   */
  async newLinesIfReachable(lines?: number): Promise<string[] | undefined> {
    try {
      return await this.newLines(lines)
    } catch (error) {
      if (isUnreachable(error) || errorCode(error) === 'NO_ANSWER') return undefined
      throw error
    }
  }
}

export async function showBuildLogsCommand(
  { master, flags }: CommandContext<LogFlags>,
  release: string,
  computer: string,
): Promise<void> {
  const log = new BuildLog(master, release, computer)
  let lines = await log.newLines(flags.lines)
  if (flags.json && !flags.follow) return printJson(lines.map((text) => ({ text })))
  for (;;) {
    for (const text of lines) print(flags.json ? JSON.stringify({ text }) : text)
    // Following also ends when the reader of a pipe has gone.
    if (!flags.follow || process.stdout.errored) return
    await sleep(FOLLOW_PAUSE_MS)
    lines = (await log.newLinesIfReachable()) ?? []
  }
}

/** Supplies a release and waits for it, showing the output of its build. */
export async function supplyAndWatch(
  { master, waitOptions }: CommandContext,
  release: string,
  id: string,
): Promise<void> {
  const statusIn = ({ releases }: ComputerView): string | undefined =>
    releases.find((entry) => entry.release === release)?.status
  const log = new BuildLog(master, release, id)
  // This skips the output of earlier builds.
  if (statusIn(await master.computer(id)) === 'error') await log.newLinesIfReachable(0)
  let isBuilding = statusIn(await master.supply(id, release)) === 'pending'
  const waiting = new AbortController()

  // Watching ends with the first attempt, because a computer repeats a failed build without end.
  async function watch(): Promise<void> {
    while (isBuilding) {
      await sleep(FOLLOW_PAUSE_MS, waiting.signal)
      isBuilding = !waiting.signal.aborted && statusIn(await master.computer(id)) === 'pending'
      const lines = await log.newLinesIfReachable()
      if (!lines) return
      for (const line of lines) note(line)
    }
  }
  // An error is dropped here, because the wait below reports a failing master.
  const watching = watch().catch(() => undefined)
  try {
    await waitForRelease(master, id, release, waitOptions)
  } finally {
    waiting.abort()
    await watching
  }
}
