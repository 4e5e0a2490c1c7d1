import { join } from 'node:path'
import { CaClient } from '#client/ca'
import { certifyExpectedKey } from '#client/expected-key'
import type { Endpoint } from '#runtime/address'
import { acceptAnyBody } from '#runtime/bodies'
import { ensureDirectory, liveFile } from '#runtime/files'
import { createLogger } from '#runtime/log'
import { sendTextError } from '#runtime/problems'
import { parseChecked } from '#runtime/schema'
import { closeServer, createServer, listen } from '#runtime/server'
import type { RunningService } from '#runtime/service'
import { verifiedPeer } from '#runtime/tls'
import { Reservations } from '#types/kedifa'
import { KEDIFA_NAME } from '#types/names'
import { openKedifaDatabase } from './database.ts'
import { KeyStore } from './key-store.ts'
import { addKedifaRoutes } from './routes.ts'
import { Seal } from './seal.ts'

export interface KedifaOptions {
  dir: string
  listen: Endpoint
  advertise?: string
  caUrl: string
  caFile: string
  reservations?: string
  storageKeyFile?: string
}

const BODY_LIMIT = 256 * 1024

function listedIds(file: string | undefined): (id: string) => boolean {
  if (!file) return () => false
  const ids = liveFile(file, (text) => new Set(parseChecked(Reservations, text, file).ids))
  return (id) => ids().has(id)
}

export async function startKedifa(options: KedifaOptions): Promise<RunningService> {
  const { dir, caFile, advertise = options.listen.host, storageKeyFile = join(dir, 'storage.key') } = options
  const log = createLogger('kedifa')
  await ensureDirectory(dir)
  const db = await openKedifaDatabase(dir)
  const anyBundle = await db.selectFrom('bundles').select('id').limit(1).executeTakeFirst()
  const seal = await Seal.open(storageKeyFile, { inUse: anyBundle !== undefined })
  const keys = new KeyStore(db, seal, listedIds(options.reservations))

  const ca = new CaClient(options.caUrl, { ca: { file: caFile } })
  const tls = { caFile, certFile: join(dir, 'server.crt'), keyFile: join(dir, 'server.key') }
  const holder = { name: KEDIFA_NAME, hosts: [advertise] }
  const requestFile = join(dir, 'server.csr')
  const renewal = await certifyExpectedKey(ca, { ...tls, holder, realm: 'cas', requestFile }, log)

  const app = createServer({
    log,
    tls,
    bodyLimit: BODY_LIMIT,
    sendError: sendTextError,
    roleOf: ({ socket }) => verifiedPeer(socket) && 'member',
  })
  acceptAnyBody(app)
  addKedifaRoutes(app, keys)
  await listen(app, options.listen)

  return {
    async stop() {
      keys.topics.close()
      await Promise.all([ca.close(), renewal.stop(), closeServer(app)])
      await db.destroy()
    },
  }
}
