import { describeError, UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'
import type { ImportProgress, Version } from '#types/backup'

/** A poll waits this long for the import. The PBS then does its other jobs, and asks again. */
const POLL_WAIT_MS = SECOND

interface RunningImport {
  version: Version
  /** Resolves to the reason why the import failed, or to undefined if it succeeded. */
  ended: Promise<string | undefined>
}

/** Tracks the one import that is under way, which can outlast many requests of the PBS. */
export class ImportTracker {
  private run: RunningImport | undefined

  constructor(private readonly apply: (version: Version) => Promise<void>) {}

  /** Starts to import the version unless an import is running, and says whether this version has been applied. */
  async poll(version: Version): Promise<ImportProgress> {
    this.run ??= { version, ended: this.apply(version).then(() => undefined, describeError) }
    const { run } = this
    const failure = await Promise.race([run.ended, sleep(POLL_WAIT_MS).then(() => null)])
    if (failure === null) return { isApplied: false }
    if (this.run === run) this.run = undefined
    if (run.version.id !== version.id || run.version.history !== version.history) return { isApplied: false }
    if (failure) throw new UserError({ code: 'IMPORT_FAILED', status: 500, message: failure })
    return { isApplied: true }
  }
}
