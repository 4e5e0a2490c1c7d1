import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { Socket } from 'node:net'
import { certificateKey } from '#pki/keys'
import { type TlsFiles, verifiedPeer } from '#runtime/http/tls'
import { borrow } from '../transport/connection.ts'
import { isUnreachable } from '../transport/refusals.ts'
import { MasterApi } from './master-api.ts'

export const MONITOR = 'monitor'

/**
 * Decides who may read the metrics of an agent or an instance. It asks the master, which alone knows whose key is
 * whose, and which keys are still valid.
 */
export class Monitors {
  /** The master admitted these keys when it was last asked. They stay admitted while the master is down. */
  private readonly admitted = new Set<string>()

  async roleOf(socket: Socket, masterUrl: string, own: TlsFiles): Promise<typeof MONITOR | undefined> {
    const peer = verifiedPeer(socket)
    if (!peer) return undefined
    const key = certificateKey(peer.certificate)
    if (key === certificateKey(new X509Certificate(await readFile(own.certFile)))) return MONITOR
    try {
      const master = new MasterApi(masterUrl, { ca: { file: own.caFile }, credential: own })
      if (await borrow(master, () => master.isMonitor(key))) this.admitted.add(key)
      else this.admitted.delete(key)
    } catch (error) {
      if (!isUnreachable(error)) this.admitted.delete(key)
    }
    return this.admitted.has(key) ? MONITOR : undefined
  }
}
