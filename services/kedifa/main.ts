import { join } from 'node:path'
import { CaClient } from '#client/apis/ca'
import { certifyExpectedKey } from '#client/workflows/expected-key'
import { MAX_UPLOAD_BYTES } from '#pki/bundle/refusals'
import { startLoop } from '#runtime/async/loop'
import { acceptAnyBody } from '#runtime/http/bodies'
import { pollMeasure } from '#runtime/http/metrics'
import { closeServer, createServer, listen } from '#runtime/http/server'
import { createLogger } from '#runtime/log'
import type { StorageOptions } from '#runtime/storage/location'
import { Storage } from '#runtime/storage/storage'
import { type Addresses, advertisedHosts } from '#runtime/system/address'
import { isClockSettled } from '#runtime/system/clock'
import { ensureDirectory } from '#runtime/system/files'
import type { RunningService } from '#runtime/system/service'
import { MINUTE, SECOND } from '#runtime/time'
import { KEDIFA_NAME } from '#types/names'
import { Seal } from './bundle-cipher.ts'
import { Bundles } from './bundles.ts'
import { Members } from './client-access.ts'
import { KEDIFA_SCHEMA, type Tables } from './database.ts'
import { forgetUnlisted, replaceExpired } from './housekeeping.ts'
import { listingOf } from './reservations.ts'
import { addKedifaRoutes, sendKedifaError } from './routes.ts'
import { certificateMeasures, keepStatusFile, type StatusOptions } from './status.ts'
import { Tokens } from './tokens.ts'
import { Uploads } from './uploads.ts'

export interface KedifaOptions extends Addresses, StorageOptions, Partial<StatusOptions> {
  caUrl: string
  caFile: string
  reservations?: string
  storageKeyFile?: string
}

export async function startKedifa(options: KedifaOptions): Promise<RunningService> {
  const { dir, caFile, statusFile, onStatus, storageKeyFile = join(dir, 'storage.key') } = options
  const holder = { name: KEDIFA_NAME, hosts: advertisedHosts(options) }
  const log = createLogger('kedifa')
  // Scripts for upstream's KeDiFa send it after a renewal. Ours reads its files again by itself.
  process.on('SIGHUP', () => undefined)
  await ensureDirectory(dir)
  const storage = await Storage.open<Tables>(KEDIFA_SCHEMA, options, log)
  const { db } = storage
  const listing = listingOf(options.reservations, log)
  const bundles = new Bundles(storage, await Seal.open(storageKeyFile, db))
  const tokens = new Tokens(db, listing)

  const ca = new CaClient(options.caUrl, { ca: { file: caFile } })
  const tls = { caFile, certFile: join(dir, 'server.crt'), keyFile: join(dir, 'server.key') }
  const renewal = await certifyExpectedKey(
    ca,
    { ...tls, holder, realm: 'cas', requestFile: join(dir, 'server.csr') },
    log,
  )
  const members = await Members.follow(ca, join(dir, 'revoked.json'), log)

  const sources = { bundles, listing, caFile }
  const app = createServer({
    log,
    tls,
    bodyLimit: MAX_UPLOAD_BYTES,
    lenientPaths: true,
    sendError: sendKedifaError,
    enrolment: `Enrol again: delete the certificate, and send a request to the CA at ${options.caUrl}.`,
    monitors: ['member'],
    measures: [...certificateMeasures(sources), pollMeasure(storage.topics)],
    roleOf: ({ socket }) => (members.admits(socket) ? 'member' : undefined),
  })
  acceptAnyBody(app)
  addKedifaRoutes(app, { tokens, bundles, members, uploads: new Uploads(bundles, listing, log) })
  await listen(app, options.listen)

  const loops = [
    renewal,
    members,
    startLoop({ task: 'replace tokens', log }, () => tokens.applyResets().then(() => SECOND)),
    startLoop({ task: 'delete what is no longer needed', log, maxRetryMs: MINUTE }, async () => {
      if (!isClockSettled()) return MINUTE
      await db.transaction().execute(async (transaction) => {
        await replaceExpired(transaction, Date.now())
        if (options.reservations) await forgetUnlisted(transaction, listing(), Date.now())
        await bundles.announce(transaction)
      })
      return MINUTE
    }),
    ...(statusFile ? [keepStatusFile(sources, { statusFile, onStatus }, log)] : []),
  ]

  return {
    async stop() {
      storage.topics.close()
      await Promise.all([...loops.map((loop) => loop.stop()), closeServer(app), ca.close()])
      await storage.close()
    },
  }
}
