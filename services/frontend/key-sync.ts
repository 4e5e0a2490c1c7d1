import { CaClient } from '#client/ca'
import { borrow } from '#client/connection'
import { KedifaClient } from '#client/kedifa'
import { type Credential, ensureCertificate } from '#pki/credential'
import { describeError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { type Loop, startLoop } from '#runtime/loop'
import { sha256 } from '#runtime/secrets'
import { MINUTE, SECOND } from '#runtime/time'
import type { KedifaAccess } from '#types/frontend'
import type { KeyCache } from './key-cache.ts'

const POLL_SECONDS = 25

/** Follows KeDiFa's uploads into the cache. */
export class KeySync {
  private readonly loop: Loop
  private problem: string | undefined = 'it has not answered yet'

  constructor(
    private readonly access: () => KedifaAccess | null,
    private readonly credential: Credential,
    private readonly cache: KeyCache,
    log: Logger,
  ) {
    this.loop = startLoop({ task: 'follow KeDiFa', log, maxRetryMs: SECOND / 2 }, async (signal) => {
      const kedifa = this.access()
      if (!kedifa) return MINUTE
      try {
        await this.follow(kedifa, signal)
        return 0
      } catch (error) {
        this.problem = describeError(error)
        throw error
      }
    })
  }

  /** Why uploads do not arrive, if they do not. Asking also has new settings looked at. */
  failure(): string | undefined {
    this.loop.wake()
    return this.access() && this.problem ? `Uploads to KeDiFa do not reach this node: ${this.problem}` : undefined
  }

  stop(): Promise<void> {
    return this.loop.stop()
  }

  private async follow({ url, caUrl, caCertificate }: KedifaAccess, signal: AbortSignal): Promise<void> {
    const { credential, cache } = this
    const ca = { pem: caCertificate }
    await ensureCertificate(credential, (csr) =>
      borrow(new CaClient(caUrl, { ca }), (client) => client.obtain('cas', csr)),
    )
    const source = sha256(caCertificate)
    const after = await cache.cursor(source)
    const changes = await borrow(new KedifaClient(url, { ca, credential }), (kedifa) =>
      kedifa.changes(after, this.problem ? 0 : POLL_SECONDS, signal),
    )
    await cache.apply(source, changes)
    this.problem = undefined
  }
}
