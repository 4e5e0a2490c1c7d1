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

/**
 * Decides which clients may download keys: those with a certificate that the CA has not revoked. A long poll brings
 * each revocation at once. While the CA is down, the last list of revoked serials stays in force.
 */
export class ClientAccess {
  private cursor = 0
  private revoked = new Set<string>()
  private loop: Loop | undefined

  private constructor(
    private readonly ca: CaClient,
    private readonly file: StateFile<RevokedSerials>,
  ) {}

  static async follow(ca: CaClient, path: string, log: Logger): Promise<ClientAccess> {
    const access = new ClientAccess(ca, new StateFile(path, 1))
    const stored = await access.file.read()
    const refresh = (): Promise<void> => access.refresh(0, AbortSignal.timeout(FIRST_ANSWER_MS))
    if (stored) {
      access.applyList(stored)
      await refresh().catch((error) => log.warn(`Could not ${TASK}, and uses the last list: ${describeError(error)}`))
    } else {
      await retryForever({ task: TASK, log }, refresh)
    }
    access.loop = startLoop({ task: TASK, log, maxRetryMs: SECOND / 2 }, async (signal) => {
      await access.refresh(POLL_SECONDS, signal)
      return 0
    })
    return access
  }

  admits(socket: Socket): boolean {
    const peer = verifiedPeer(socket)
    return peer !== undefined && !this.revoked.has(serialOf(peer.certificate))
  }

  async stop(): Promise<void> {
    await this.loop?.stop()
  }

  private applyList({ cursor, serials }: RevokedSerials): void {
    this.cursor = cursor
    this.revoked = new Set(serials)
  }

  private async refresh(wait: number, signal: AbortSignal): Promise<void> {
    try {
      const list = await this.ca.revokedSerials(this.cursor, wait, signal)
      this.applyList(list)
      await this.file.write(list)
    } catch (error) {
      // The CA may have come back with a certificate from its successor, which is not trusted yet.
      if (wait > 0 && !signal.aborted) await this.ca.followRenewals()
      throw error
    }
  }
}
