import { join, relative } from 'node:path'
import { UserError } from '#runtime/errors'
import { rememberedUrl, StorageLocation, type StorageSchema } from '#runtime/storage/location'
import { exists } from '#runtime/system/files'
import { CA_SCHEMA } from '#services/ca/database'
import { KEDIFA_SCHEMA } from '#services/kedifa/database'
import { MASTER_SCHEMA } from '#services/master/store/migrations'
import { defaultClusterDirectory, defaultServerDirectory } from '../default-directories.ts'

/** The master is read before the CA, so that a backup's CA knows every certificate that its master does. */
export const CONTROL_PLANE_SCHEMAS: readonly StorageSchema[] = [MASTER_SCHEMA, CA_SCHEMA, KEDIFA_SCHEMA]

export async function controlPlaneFolder(dir: string | undefined): Promise<string> {
  return dir ?? ((await exists(defaultServerDirectory())) ? defaultServerDirectory() : defaultClusterDirectory())
}

export async function holdsDatabase(schema: StorageSchema, dir: string): Promise<boolean> {
  return (await exists(new StorageLocation(schema, dir).sqliteFile)) || (await rememberedUrl(schema, dir)) !== undefined
}

export interface ServiceFolder {
  schema: StorageSchema
  dir: string
  /** This path is relative to the folder that the user named. */
  path: string
}

/** Finds the services in the folder of a server, of a local cluster or of one service. */
export async function servicesIn(folder: string): Promise<ServiceFolder[]> {
  const found: ServiceFolder[] = []
  for (const schema of CONTROL_PLANE_SCHEMAS) {
    for (const dir of [join(folder, schema.service), folder]) {
      if (await holdsDatabase(schema, dir)) found.push({ schema, dir, path: relative(folder, dir) })
    }
  }
  if (found.length > 0) return found
  throw new UserError({
    code: 'NO_CONTROL_PLANE',
    message: `${folder} holds no master, CA or KeDiFa.`,
    remedy: 'Name their folder with --dir.',
  })
}
