import { join } from 'node:path'
import { type Endpoint, formatEndpoint, httpsUrl } from '#runtime/system/address'
import { serviceCaFile } from '#services/ca/files'
import { masterKeyFiles } from '#services/master/key-files'
import type { ClientSettings } from '../credentials/client-file.ts'

export interface ControlPlane {
  directory: string
  ca: Endpoint
  master: Endpoint
}

/** How its first administrator reaches it. */
export function administratorOf({ directory, master }: ControlPlane): ClientSettings {
  const { certFile, keyFile } = masterKeyFiles(join(directory, 'master'), 'admin')
  return { masterUrl: httpsUrl(master), caFile: serviceCaFile(join(directory, 'ca')), certFile, keyFile }
}

/** The commands of a CA and a master that lie in one folder. The CA signs the master's keys, and no other. */
export function commandsOf(plane: ControlPlane): { ca: string[]; master: string[] } {
  const masterDirectory = join(plane.directory, 'master')
  return {
    ca: [
      ...['ca', '--dir', join(plane.directory, 'ca'), '--listen', formatEndpoint(plane.ca)],
      // Stock clients and nodes never renew their copy of it.
      ...['--ca-days', '3650'],
      ...['--expect-service', masterKeyFiles(masterDirectory, 'server').requestFile],
      ...['--expect-user', masterKeyFiles(masterDirectory, 'signer').requestFile],
    ],
    master: [
      ...['master', '--dir', masterDirectory, '--listen', formatEndpoint(plane.master)],
      ...['--ca-url', `http://${formatEndpoint(plane.ca)}`, '--ca-file', administratorOf(plane).caFile],
    ],
  }
}
