import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { Socket } from 'node:net'
import { certificateKey } from '#pki/keys'
import { type TlsFiles, verifiedPeer } from '#runtime/http/tls'
import { withClient } from '../transport/connection.ts'
import { isUnreachable } from '../transport/refusals.ts'
import { MasterConnection } from './master-connection.ts'

export const MONITOR = 'monitor'

/**
 * Decides who may read the metrics of an agent or an instance. It asks the master, which alone knows whose key is
 * whose, and which keys are still valid.
 */
export class MonitorAuthorizer {
  /** The master admitted these keys when it was last asked. They stay admitted while the master is down. */
  private readonly admitted = new Set<string>()

  async roleOf(socket: Socket, masterUrl: string, own: TlsFiles): Promise<typeof MONITOR | undefined> {
    const peer = verifiedPeer(socket)
    if (!peer) return undefined
    const key = certificateKey(peer.certificate)
    if (key === certificateKey(new X509Certificate(await readFile(own.certFile)))) return MONITOR
    try {
      const master = new MasterConnection(masterUrl, { ca: { file: own.caFile }, credential: own })
      if (await withClient(master, () => master.isMonitor(key))) this.admitted.add(key)
      else this.admitted.delete(key)
    } catch (error) {
      if (!isUnreachable(error)) this.admitted.delete(key)
    }
    return this.admitted.has(key) ? MONITOR : undefined
  }
}
