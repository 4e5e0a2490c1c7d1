import { once } from 'node:events'
import { join } from 'node:path'
import { connect } from 'node:tls'
import type { MasterClient } from '#client/apis/master'
import { type PendingReason, pollUntilDone, waitForService, waitUntilProtected } from '#client/workflows/waiting'
import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { describeError } from '#runtime/errors'
import { StateFile } from '#runtime/storage/state-file'
import type { Endpoint } from '#runtime/system/address'
import { writeAtomically } from '#runtime/system/atomic-write'
import { DAY, MINUTE } from '#runtime/time'
import type { TextMap } from '#types/common'
import { FOLLOW_KEYS } from '#types/failover'
import { clientFileIn } from '../credentials/client-file.ts'
import { TokenFile, uploadBundle, uploadTargetOf } from '../credentials/key-upload.ts'
import { note, print } from '../terminal/output.ts'

export const DEMO = { frontend: 'demo-frontend', hello: 'demo-hello', site: 'demo-site' }
const SITE_NAME = 'hello.localhost'
const WAIT_OPTIONS = { timeoutMs: 2 * MINUTE, onProgress: note }

interface DemoProgress {
  done: boolean
}

export interface DemoSite {
  secureUrl: string
  plainUrl: string
  certificateFile: string
}

/** Adapts the demo to the cluster that it runs in, which is a local cluster or Docker Compose. */
export interface DemoEnvironment {
  /** The demo keeps its progress, its certificate and its upload token in this folder. */
  directory: string
  parameters(): Promise<{ frontend: TextMap; hello: TextMap }>
  /** Returns the endpoint at which a frontend with these parameters takes HTTPS. */
  httpsEndpoint(parameters: TextMap): Endpoint
}

async function checkHandshake(httpsEndpoint: Endpoint, certificate: string): Promise<PendingReason> {
  const socket = connect({ ...httpsEndpoint, servername: SITE_NAME, ca: certificate })
  try {
    await once(socket, 'secureConnect', { signal: AbortSignal.timeout(5000) })
    return undefined
  } catch (error) {
    return { reason: `The frontend does not serve the uploaded certificate yet (${describeError(error)}).` }
  } finally {
    socket.destroy()
  }
}

/** Deploys a frontend, a resilient hello and a site for it, through the public API as a user would. */
export class Demo {
  private readonly progress: StateFile<DemoProgress>
  private readonly certificateFile: string

  constructor(
    private readonly master: MasterClient,
    private readonly environment: DemoEnvironment,
  ) {
    this.progress = new StateFile(join(environment.directory, 'demo.json'), 1)
    this.certificateFile = join(environment.directory, 'demo-site.crt')
  }

  /** Deploys the demo unless an earlier start has, so that the user's changes to it are kept. */
  async deployOnce(): Promise<void> {
    if (!(await this.progress.read())?.done) await this.deploy()
  }

  /** Waits until the site is served. Returns undefined if the user has stopped or destroyed a part of the demo. */
  async site(): Promise<DemoSite | undefined> {
    const services = await Promise.all(Object.values(DEMO).map((title) => this.master.findService(title)))
    if (!services.every((service) => service?.state === 'started')) return undefined
    const { parameters } = await waitForService(this.master, DEMO.frontend, WAIT_OPTIONS)
    const { connection } = await waitForService(this.master, DEMO.site, WAIT_OPTIONS)
    const portOf = (key: string): string => (parameters[key] ? `:${parameters[key]}` : '')
    return {
      secureUrl: `https://${connection.domain}${portOf('local-port')}/`,
      plainUrl: `http://${connection.domain}${portOf('local-plain-http-port')}/`,
      certificateFile: this.certificateFile,
    }
  }

  private async deploy(): Promise<void> {
    const { master } = this
    const wanted = await this.environment.parameters()
    await this.progress.write({ done: false })
    print('Deploying the demo: a frontend, a resilient hello and a site for it...')
    if (!(await master.findService(DEMO.frontend))) {
      // On one machine, a standby of KeDiFa would take memory and protect nothing.
      const parameters = { domain: 'demo.localhost', '-kedifa-standbys': '0', ...wanted.frontend }
      await master.requestService(DEMO.frontend, { release: 'builtin:frontend', parameters })
    }
    await master.requestService(DEMO.hello, { release: 'builtin:hello', type: 'resilient', parameters: wanted.hello })
    await waitForService(master, DEMO.hello, WAIT_OPTIONS)

    print('Taking a backup, and uploading a certificate to KeDiFa...')
    await Promise.all([waitUntilProtected(master, DEMO.hello, WAIT_OPTIONS), this.publishSite()])
    await this.progress.write({ done: true })
  }

  private async publishSite(): Promise<void> {
    const { master } = this
    const frontend = await master.service(DEMO.frontend)
    await master.requestService(DEMO.site, {
      release: frontend.release,
      shared: true,
      sla: { instance_guid: frontend.instances[0]?.guid ?? '' },
      parameters: { [FOLLOW_KEYS.service]: DEMO.hello, custom_domain: SITE_NAME, 'https-only': 'false' },
    })
    const target = uploadTargetOf(await waitForService(master, DEMO.site, WAIT_OPTIONS))

    const key = await generateKey()
    const holder = { name: SITE_NAME, hosts: [SITE_NAME] }
    const certificate = await createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 825 * DAY })
    await writeAtomically(this.certificateFile, certificate, { mode: 0o644 })
    await uploadBundle(target, certificate + key, new TokenFile(clientFileIn(this.environment.directory), target))
    await pollUntilDone(
      () => checkHandshake(this.environment.httpsEndpoint(frontend.parameters), certificate),
      WAIT_OPTIONS,
    )
    // The upload has the frontend deployed once more, and Ready must come after that.
    await pollUntilDone(async () => {
      const { connection } = await master.service(DEMO.site)
      return connection['certificate-expires-at'] ? undefined : { reason: 'KeDiFa has not reported the upload yet.' }
    }, WAIT_OPTIONS)
  }
}
