import type { Readable } from 'node:stream'
import type { Trust } from '../transport/connection.ts'
import { MasterApi } from './master-api.ts'
import { UserApi } from './user-api.ts'

/** A client of the users' API over verified TLS, with a client certificate. */
export class MasterClient extends UserApi<Readable> {
  readonly connection: MasterApi

  constructor(url: string, trust: Trust, owner?: string) {
    const connection = new MasterApi(url, trust)
    super(connection, owner)
    this.connection = connection
  }

  close(): Promise<void> {
    return this.connection.close()
  }
}
