import { join } from 'node:path'
import { keepCertified } from '#pki/renewal'
import { readRequest, requestedIdentity } from '#pki/requests'
import type { Endpoint } from '#runtime/address'
import { acceptAnyBody } from '#runtime/bodies'
import { ensureDirectory, writeAtomically } from '#runtime/files'
import { createLogger } from '#runtime/log'
import { sendTextError } from '#runtime/problems'
import { closeServer, createServer, listen, type Server } from '#runtime/server'
import type { RunningService } from '#runtime/service'
import type { TlsFiles } from '#runtime/tls'
import { CA_NAME } from '#types/names'
import { Authority } from './authority.ts'
import { type Database, openCaDatabase } from './database.ts'
import { serviceCaFile, userCaFile } from './files.ts'
import { Requests } from './requests.ts'
import { addRealmRoutes } from './routes.ts'

export interface CaOptions {
  dir: string
  /** The plain port. HTTPS is on the next one. */
  listen: Endpoint
  advertise?: string
  expectService?: string[]
  expectUser?: string[]
}

const BODY_LIMIT = 64 * 1024

async function openAuthorities(directory: string): Promise<{ db: Database; services: Authority; users: Authority }> {
  await ensureDirectory(directory)
  const db = await openCaDatabase(directory)
  const now = Date.now()
  const [services, users] = await Promise.all([Authority.open(db, 'cas', now), Authority.open(db, 'cau', now)])
  await writeAtomically(serviceCaFile(directory), services.certificate, { mode: 0o644 })
  await writeAtomically(userCaFile(directory), users.certificate, { mode: 0o644 })
  return { db, services, users }
}

/** Creates the CA if there is none, and returns the certificate that its clients should trust. */
export async function initialiseCa(directory: string): Promise<{ certificate: string }> {
  const { db, services } = await openAuthorities(directory)
  await db.destroy()
  return { certificate: services.certificate }
}

export async function startCa(options: CaOptions): Promise<RunningService> {
  const { dir, listen: plainEndpoint, advertise = plainEndpoint.host } = options
  const log = createLogger('ca')
  const { db, services, users } = await openAuthorities(dir)
  const realms = [
    new Requests(db, services, options.expectService ?? []),
    new Requests(db, users, options.expectUser ?? []),
  ]

  // Holders of service certificates may read the metrics. Only those of the users' CA may sign.
  const caFile = join(dir, 'clients.crt')
  await writeAtomically(caFile, users.certificate + services.certificate)
  const tls = { caFile, certFile: join(dir, 'server.crt'), keyFile: join(dir, 'server.key') }
  async function signOwn(text: string): Promise<string> {
    const request = await readRequest(text)
    return services.issue(requestedIdentity(request), request.publicKey, Date.now())
  }
  const renewal = await keepCertified({ ...tls, holder: { name: CA_NAME, hosts: [advertise] } }, signOwn, log)

  async function serve(endpoint: Endpoint, files: TlsFiles | undefined): Promise<Server> {
    const app = createServer({
      log,
      tls: files,
      bodyLimit: BODY_LIMIT,
      sendError: sendTextError,
      roleOf: ({ socket }) => (users.certified(socket) ? 'user' : undefined),
    })
    acceptAnyBody(app)
    for (const realm of realms) addRealmRoutes(app, realm, users)
    await listen(app, endpoint)
    return app
  }
  const servers = [
    await serve({ ...plainEndpoint, port: plainEndpoint.port === 80 ? 443 : plainEndpoint.port + 1 }, tls),
    await serve(plainEndpoint, undefined),
  ]

  return {
    async stop() {
      await Promise.all([renewal.stop(), ...servers.map(closeServer)])
      await db.destroy()
    },
  }
}
