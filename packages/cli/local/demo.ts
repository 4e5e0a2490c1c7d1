import { once } from 'node:events'
import { connect } from 'node:tls'
import type { MasterClient } from '#client/master'
import { takeBackup } from '#client/procedures'
import { type Obstacle, waitForService, waitUntilClear } from '#client/waiting'
import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { probePort } from '#runtime/address'
import { describeError, UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/files'
import { StateFile } from '#runtime/format'
import { DAY, MINUTE } from '#runtime/time'
import type { TextMap } from '#types/common'
import { clientFileIn } from '../client-file.ts'
import { TokenFile, uploadBundle, uploadTargetOf } from '../key-upload.ts'
import { note, print } from '../output.ts'
import type { Cluster } from './cluster.ts'
import type { Shape } from './shape.ts'

export const DEMO = { frontend: 'demo-frontend', hello: 'demo-hello', site: 'demo-site' }
const SITE_NAME = 'hello.localhost'
const NEEDED_PARTITIONS = 7
const patience = { timeoutMs: 2 * MINUTE, onProgress: note }

interface Progress {
  done: boolean
}

export interface DemoSite {
  secureUrl: string
  plainUrl: string
  certificateFile: string
}

/** Keeps each port that is free on 127.0.0.1, and has the system choose in place of one that is not. */
async function freePorts({ number }: Shape, current: TextMap): Promise<TextMap> {
  // By subnet, so that two clusters that start together do not choose the same ports.
  const usual = { 'local-port': 18000 + number, 'local-plain-http-port': 19000 + number }
  const host = '127.0.0.1'
  const ports: TextMap = {}
  for (const [key, preferred] of Object.entries(usual)) {
    const port = Number(current[key]) || preferred
    ports[key] = String((await probePort({ host, port })) ?? (await probePort({ host, port: 0 })))
  }
  return ports
}

async function handshakeObstacle(port: number, certificate: string): Promise<Obstacle> {
  const socket = connect({ host: '127.0.0.1', port, servername: SITE_NAME, ca: certificate })
  try {
    await once(socket, 'secureConnect', { signal: AbortSignal.timeout(5000) })
    return undefined
  } catch (error) {
    return { reason: `The frontend does not serve the uploaded certificate yet (${describeError(error)}).` }
  } finally {
    socket.destroy()
  }
}

/** A frontend, a resilient hello and a site for it, made through the public API as a user would make them. */
export class Demo {
  private readonly master: MasterClient
  private readonly progress: StateFile<Progress>
  private readonly certificateFile: string

  constructor(private readonly cluster: Cluster) {
    this.master = cluster.master
    this.progress = new StateFile(cluster.shape.path('demo.json'), 1)
    this.certificateFile = cluster.shape.path('demo-site.crt')
  }

  /** Call it while the frontend is down: another program may have taken its ports since the last start. */
  async moveOffTakenPorts(): Promise<void> {
    const frontend = (await this.progress.read()) && (await this.master.findService(DEMO.frontend))
    if (!frontend?.parameters['local-port']) return
    const { release, type, state, sla, parameters } = frontend
    const moved = { ...parameters, ...(await freePorts(this.cluster.shape, parameters)) }
    await this.master.requestService(DEMO.frontend, { release, type, state, sla, parameters: moved })
  }

  /** Deploys it once. Later starts leave it as the user has changed it. Returns its site, if it still has one. */
  async ensure(): Promise<DemoSite | undefined> {
    const progress = await this.progress.read()
    if (!progress?.done) await this.deploy()

    const services = await Promise.all(Object.values(DEMO).map((title) => this.master.findService(title)))
    if (!services.every((service) => service?.state === 'started')) return undefined
    const { parameters } = await waitForService(this.master, DEMO.frontend, patience)
    const { connection } = await waitForService(this.master, DEMO.site, patience)
    return {
      secureUrl: `https://${connection.domain}:${parameters['local-port']}/`,
      plainUrl: `http://${connection.domain}:${parameters['local-plain-http-port']}/`,
      certificateFile: this.certificateFile,
    }
  }

  private async deploy(): Promise<void> {
    const { master } = this
    await this.requireRoom()
    await this.progress.write({ done: false })
    print('Deploying the demo: a frontend, a resilient hello and a site for it...')
    if (!(await master.findService(DEMO.frontend))) {
      const parameters = { domain: 'demo.localhost', ...(await freePorts(this.cluster.shape, {})) }
      await master.requestService(DEMO.frontend, { release: 'builtin:frontend', parameters })
    }
    await master.requestService(DEMO.hello, { release: 'builtin:hello', type: 'resilient' })
    const hello = await waitForService(master, DEMO.hello, patience)

    print('Taking a backup, and uploading a certificate to KeDiFa...')
    await Promise.all([takeBackup(master, DEMO.hello, patience), this.publish(hello.connection.url ?? '')])
    await this.progress.write({ done: true })
  }

  private async requireRoom(): Promise<void> {
    const { shape } = this.cluster
    const partitions = shape.computers.flatMap((computer) => shape.addressesOf(computer)).length
    if (partitions >= NEEDED_PARTITIONS) return
    throw new UserError({
      code: 'NO_ROOM',
      message: `It needs ${NEEDED_PARTITIONS} partitions, and the cluster has ${partitions}.`,
      remedy: 'Raise --partitions, or pass --no-demo.',
    })
  }

  private async publish(url: string): Promise<void> {
    const { master } = this
    const frontend = await master.service(DEMO.frontend)
    await master.requestService(DEMO.site, {
      release: frontend.release,
      shared: true,
      sla: { instance_guid: frontend.instances[0]?.guid ?? '' },
      parameters: { url, custom_domain: SITE_NAME, 'https-only': 'false' },
    })
    const target = uploadTargetOf(await waitForService(master, DEMO.site, patience))

    const key = await generateKey()
    const holder = { name: SITE_NAME, hosts: [SITE_NAME] }
    const certificate = await createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 825 * DAY })
    await writeAtomically(this.certificateFile, certificate, { mode: 0o644 })
    await uploadBundle(target, certificate + key, new TokenFile(clientFileIn(this.cluster.shape.directory), target))
    await waitUntilClear(() => handshakeObstacle(Number(frontend.parameters['local-port']), certificate), patience)
    // The upload has the frontend deployed once more, and Ready must come after that.
    await waitUntilClear(async () => {
      const { connection } = await master.service(DEMO.site)
      return connection['certificate-expires-at'] ? undefined : { reason: 'KeDiFa has not reported the upload yet.' }
    }, patience)
  }
}
