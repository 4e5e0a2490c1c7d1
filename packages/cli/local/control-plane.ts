import { join } from 'node:path'
import { type Endpoint, formatEndpoint, httpsUrl } from '#runtime/system/address'
import { serviceCaFile } from '#services/ca/files'
import { masterKeyFiles } from '#services/master/key-files'
import type { ClientSettings } from '../credentials/client-file.ts'

export interface ControlPlaneLayout {
  directory: string
  ca: Endpoint
  master: Endpoint
}

/** Returns the client settings of the control plane's first administrator. */
export function administratorSettingsOf({ directory, master }: ControlPlaneLayout): ClientSettings {
  const { certFile, keyFile } = masterKeyFiles(join(directory, 'master'), 'admin')
  return { masterUrl: httpsUrl(master), caFile: serviceCaFile(join(directory, 'ca')), certFile, keyFile }
}

/**
 * Returns the arguments that start a CA and a master in one folder. The CA is told to expect only the master's keys.
 */
export function controlPlaneCommands(plane: ControlPlaneLayout): { ca: string[]; master: string[] } {
  const masterDirectory = join(plane.directory, 'master')
  return {
    ca: [
      'ca',
      '--dir',
      join(plane.directory, 'ca'),
      '--listen',
      formatEndpoint(plane.ca),
      // The CA's certificate lasts long, because stock clients and nodes never renew their copy of it.
      '--ca-days',
      '3650',
      '--expect-service',
      masterKeyFiles(masterDirectory, 'server').requestFile,
      '--expect-user',
      masterKeyFiles(masterDirectory, 'signer').requestFile,
    ],
    master: [
      'master',
      '--dir',
      masterDirectory,
      '--listen',
      formatEndpoint(plane.master),
      '--ca-url',
      `http://${formatEndpoint(plane.ca)}`,
      '--ca-file',
      administratorSettingsOf(plane).caFile,
    ],
  }
}
