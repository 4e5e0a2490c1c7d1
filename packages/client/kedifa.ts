import { SECOND } from '#runtime/time'
import type { KeyChanges } from '#types/kedifa'
import { KEDIFA_NAME } from '#types/names'
import { Connection, type Trust } from './connection.ts'

function pathOf(url: string): string {
  const { pathname, search } = new URL(url)
  return pathname + search
}

export class KedifaClient extends Connection {
  constructor(url: string, trust: Trust) {
    super({ ...trust, url, name: KEDIFA_NAME })
  }

  async generateToken(generateAuthUrl: string): Promise<string> {
    return (await this.call('GET', pathOf(generateAuthUrl))).text
  }

  async upload(uploadUrl: string, token: string, bundle: string): Promise<void> {
    await this.call('PUT', pathOf(uploadUrl) + token, { body: bundle })
  }

  changes(after: number, wait: number, signal: AbortSignal): Promise<KeyChanges> {
    return this.json('GET', `/v1/changes?after=${after}&wait=${wait}`, { signal, timeoutMs: (wait + 10) * SECOND })
  }
}
