import { securePort } from '#client/apis/ca'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { acceptAnyBody } from '#runtime/http/bodies'
import type { TlsOptions } from '#runtime/http/https'
import { type GaugeSpec, longPollGauge } from '#runtime/http/metrics'
import { sendTextError } from '#runtime/http/problems'
import { closeServer, createServer, listen, type Server } from '#runtime/http/server'
import { createLogger, type Logger } from '#runtime/log'
import { GroupCommit } from '#runtime/storage/group-commit'
import type { StorageOptions } from '#runtime/storage/location'
import { Storage } from '#runtime/storage/storage'
import { advertisedHosts, type Endpoint, formatEndpoint, httpsUrl, type ListenAddresses } from '#runtime/system/address'
import { ensureDirectory } from '#runtime/system/directories'
import type { RunningService } from '#runtime/system/service'
import { DAY, MINUTE, SECOND } from '#runtime/time'
import type { Realm } from '#types/ca'
import { Authority } from './authority.ts'
import { startChangeHook } from './change-hook.ts'
import { CA_SCHEMA, type CaTables } from './database.ts'
import { serverFiles } from './files.ts'
import { type CaState, createMaintenance, writeCaFiles } from './maintenance.ts'
import { CaRealm } from './realm.ts'
import { ENROL_AGAIN } from './refusals.ts'
import { addCaRoutes } from './routes.ts'

export interface CaFolder extends StorageOptions {
  /** The lifetime of a CA certificate. */
  caDays: number
  /** A copy of service-ca.crt, for programs that must not read the CA's folder. */
  trustFile?: string
}

/** `listen` is the plain port. HTTPS is on the next one. */
export interface CaOptions extends CaFolder, ListenAddresses {
  expectService?: string[]
  expectUser?: string[]
  revokeUnexpected?: boolean
  onChange?: string
}

const BODY_LIMIT = 64 * 1024

async function openCaState(folder: CaFolder, log: Logger): Promise<CaState> {
  const { dir, caDays, trustFile } = folder
  await ensureDirectory(dir)
  const storage = await Storage.open<CaTables>(CA_SCHEMA, folder, log)
  const authorityOf = (realm: Realm): Authority => new Authority(storage.db, realm, caDays * DAY)
  return { dir, trustFile, storage, services: authorityOf('cas'), users: authorityOf('cau') }
}

/** Creates the CA if there is none, and returns the certificates that its clients should trust. */
export async function initialiseCa(folder: CaFolder): Promise<{ certificate: string }> {
  const state = await openCaState(folder, createLogger('ca'))
  await writeCaFiles(state, Date.now())
  const certificate = await state.services.trustBundle(Date.now())
  await state.storage.close()
  return { certificate }
}

function revokeUnexpected({ expected, certificates }: CaRealm, log: Logger): Loop {
  let applied: string | undefined
  return startLoop({ task: 'revoke what is no longer expected', log }, async () => {
    const keys = await expected.allKeys()
    if (keys && keys.join() !== applied) await certificates.revokeAutomaticExcept(keys, Date.now())
    applied = keys?.join()
    return SECOND
  })
}

function pendingMeasure(realms: CaRealm[]): GaugeSpec {
  const count = async ({ authority, requests }: CaRealm): Promise<[string, number]> => [
    authority.realm,
    (await requests.pending()).length,
  ]
  const read = async (): Promise<Record<string, number>> => Object.fromEntries(await Promise.all(realms.map(count)))
  return { name: 'slapstack_pending_requests', help: 'Requests that wait for a user.', label: 'realm', read }
}

export async function startCa(options: CaOptions): Promise<RunningService> {
  const { listen: plain } = options
  const secure = { ...plain, port: securePort(plain.port) }
  const hosts = advertisedHosts(options)
  const [host] = hosts
  const log = createLogger('ca')
  const state = await openCaState(options, log)
  const { storage } = state
  const maintain = createMaintenance(state, hosts)
  await maintain()

  const hook = options.onChange ? startChangeHook(options.onChange, log) : undefined
  const shared = {
    onChange: () => hook?.notify(),
    db: storage.db,
    commits: new GroupCommit(storage.db),
    log,
    url: `http://${formatEndpoint({ ...plain, host })}`,
  }
  const services = new CaRealm(storage, { ...shared, authority: state.services }, options.expectService)
  const users = new CaRealm(storage, { ...shared, authority: state.users }, options.expectUser)
  const maintainOrLog = (): Promise<void> =>
    maintain().catch((error) => log.error(`Could not renew its own certificates: ${describeError(error)}`))

  async function serve(endpoint: Endpoint, tls: TlsOptions | undefined): Promise<Server> {
    const app = createServer({
      log,
      tls,
      bodyLimit: BODY_LIMIT,
      lenientPaths: true,
      sendError: sendTextError,
      enrolment: ENROL_AGAIN,
      monitors: ['user', 'service'],
      measures: [pendingMeasure([services, users]), longPollGauge(storage.topics)],
      async roleOf({ socket, routeOptions }) {
        if (await users.certified(socket)) return 'user'
        // On caucase's routes, a service has no more rights than an anonymous client.
        return routeOptions.url === '/metrics' && (await services.certified(socket)) ? 'service' : undefined
      },
    })
    app.addHook('onRequest', maintainOrLog)
    acceptAnyBody(app)
    addCaRoutes(app, services, users, httpsUrl({ ...secure, host }))
    await listen(app, endpoint)
    return app
  }
  const servers = [
    await serve(secure, { ...serverFiles(options.dir), beforeHandshake: maintainOrLog }),
    await serve(plain, undefined),
  ]
  const loops = [
    startLoop({ task: 'renew its own certificates', log, maxRetryMs: MINUTE }, () => maintain().then(() => MINUTE)),
    ...(options.revokeUnexpected ? [revokeUnexpected(services, log)] : []),
  ]

  return {
    async stop() {
      storage.topics.close()
      await Promise.all([...loops.map((loop) => loop.stop()), hook?.stop(), ...servers.map(closeServer)])
      await storage.close()
    },
  }
}
