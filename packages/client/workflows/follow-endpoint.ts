import { describeError, errorCode, UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/formats/hosts'
import type { Endpoint as Address } from '#runtime/system/address'
import { SECOND, sleep } from '#runtime/time'
import type { Endpoint } from '#types/link'
import { MemberClient, parseMember } from '../apis/member.ts'
import { type ClientTls, withClient } from '../transport/connection.ts'

const POLL_MS = SECOND

interface FollowOptions {
  /** This function asks the master for the endpoint. */
  lookUp(signal: AbortSignal): Promise<Endpoint>
  tls: ClientTls
  /** This function is told again and again where the service is. The address is undefined while it serves nowhere. */
  onAddress(address: Address | undefined): void
  onFailure(reason: string): void
}

/** Follows a service through promotions and moves. It also asks the standbys, so it goes on while the master is down. */
export class EndpointFollower {
  /** This is the address of a standby that has been promoted since the master named the endpoint. */
  private promoted: string | undefined

  constructor(
    private endpoint: Endpoint | undefined,
    private readonly options: FollowOptions,
  ) {}

  /** Returns when the signal aborts, and throws when the service is gone. */
  async follow(stopping: AbortSignal): Promise<void> {
    const ended = new AbortController()
    const signal = AbortSignal.any([stopping, ended.signal])
    const repeat = async (step: () => Promise<void>): Promise<void> => {
      while (!signal.aborted) {
        this.tell()
        await sleep(POLL_MS, signal)
        if (!signal.aborted) await step()
      }
    }
    // The two loops are separate, so that a master that hangs does not delay the questions to the standbys.
    try {
      await Promise.all([repeat(() => this.askMaster(signal)), repeat(() => this.askStandbys(signal))])
    } finally {
      ended.abort()
    }
  }

  private tell(): void {
    const { endpoint, promoted } = this
    this.options.onAddress(endpoint && { host: promoted ?? endpoint.address, port: endpoint.port })
  }

  private async askMaster(signal: AbortSignal): Promise<void> {
    try {
      const endpoint = await this.options.lookUp(signal)
      if (endpoint.guid !== this.endpoint?.guid) this.promoted = undefined
      this.endpoint = endpoint
    } catch (error) {
      if (signal.aborted) return
      if (errorCode(error) === 'NO_SERVICE') throw error
      // If the master says that nothing serves, the last address may soon be another tenant's.
      if (error instanceof UserError && [404, 409].includes(error.status)) this.endpoint = undefined
      this.options.onFailure(describeError(error))
    }
  }

  private async askStandbys(signal: AbortSignal): Promise<void> {
    const { guid, standbys = [] } = this.endpoint ?? {}
    const probes = standbys.map(parseMember).map(async (standby) => {
      const isActive = await withClient(new MemberClient(standby, this.options.tls), (client) =>
        client.isActive(signal),
      )
      if (!isActive || signal.aborted || guid !== this.endpoint?.guid) return
      this.promoted = withoutBrackets(new URL(standby.url).hostname)
      this.tell()
    })
    await Promise.all(probes)
  }
}
