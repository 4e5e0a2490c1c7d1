import type { Socket } from 'node:net'
import type { CaClient } from '#client/apis/ca'
import { serialOf } from '#pki/certificates'
import { type Loop, retryForever, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { verifiedPeer } from '#runtime/http/tls'
import type { Logger } from '#runtime/log'
import { StateFile } from '#runtime/storage/state-file'
import { SECOND } from '#runtime/time'
import type { RevokedSerials } from '#types/ca'

const POLL_SECONDS = 25
const FIRST_ANSWER_MS = 2 * SECOND
const TASK = 'learn from the CA what it has revoked'

/** Who may download. It hears of a revocation at once, and goes by the last list that it got while the CA is down. */
export class Members {
  private cursor = 0
  private revoked = new Set<string>()
  private loop: Loop | undefined

  private constructor(
    private readonly ca: CaClient,
    private readonly file: StateFile<RevokedSerials>,
  ) {}

  static async follow(ca: CaClient, path: string, log: Logger): Promise<Members> {
    const members = new Members(ca, new StateFile(path, 1))
    const stored = await members.file.read()
    const refresh = (): Promise<void> => members.refresh(0, AbortSignal.timeout(FIRST_ANSWER_MS))
    if (stored) {
      members.adopt(stored)
      await refresh().catch((error) => log.warn(`Could not ${TASK}, and uses the last list: ${describeError(error)}`))
    } else {
      await retryForever({ task: TASK, log }, refresh)
    }
    members.loop = startLoop({ task: TASK, log, maxRetryMs: SECOND / 2 }, async (signal) => {
      await members.refresh(POLL_SECONDS, signal)
      return 0
    })
    return members
  }

  admits(socket: Socket): boolean {
    const peer = verifiedPeer(socket)
    return peer !== undefined && !this.revoked.has(serialOf(peer.certificate))
  }

  async stop(): Promise<void> {
    await this.loop?.stop()
  }

  private adopt({ cursor, serials }: RevokedSerials): void {
    this.cursor = cursor
    this.revoked = new Set(serials)
  }

  private async refresh(wait: number, signal: AbortSignal): Promise<void> {
    try {
      const list = await this.ca.revokedSerials(this.cursor, wait, signal)
      this.adopt(list)
      await this.file.write(list)
    } catch (error) {
      // The CA may have come back under a successor.
      if (wait > 0 && !signal.aborted) await this.ca.followRenewals()
      throw error
    }
  }
}
