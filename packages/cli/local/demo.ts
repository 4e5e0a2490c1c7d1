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
const patience = { timeoutMs: 2 * MINUTE, onProgress: note }

interface Progress {
  done: boolean
}

export interface DemoSite {
  secureUrl: string
  plainUrl: string
  certificateFile: string
}

/** How the demo fits its cluster. */
export interface DemoSetting {
  /** Where it keeps its progress, its certificate and its upload token. */
  directory: string
  parameters(): Promise<{ frontend: TextMap; hello: TextMap }>
  /** Where the frontend with these parameters takes HTTPS. */
  entrance(parameters: TextMap): Endpoint
}

async function handshakeObstacle(entrance: Endpoint, certificate: string): Promise<PendingReason> {
  const socket = connect({ ...entrance, servername: SITE_NAME, ca: certificate })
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
  private readonly progress: StateFile<Progress>
  private readonly certificateFile: string

  constructor(
    private readonly master: MasterClient,
    private readonly setting: DemoSetting,
  ) {
    this.progress = new StateFile(join(setting.directory, 'demo.json'), 1)
    this.certificateFile = join(setting.directory, 'demo-site.crt')
  }

  /** Later starts leave it as the user has changed it. */
  async deployOnce(): Promise<void> {
    if (!(await this.progress.read())?.done) await this.deploy()
  }

  /** Waits until it is served. Undefined if the user has stopped or destroyed a part of the demo. */
  async site(): Promise<DemoSite | undefined> {
    const services = await Promise.all(Object.values(DEMO).map((title) => this.master.findService(title)))
    if (!services.every((service) => service?.state === 'started')) return undefined
    const { parameters } = await waitForService(this.master, DEMO.frontend, patience)
    const { connection } = await waitForService(this.master, DEMO.site, patience)
    const portOf = (key: string): string => (parameters[key] ? `:${parameters[key]}` : '')
    return {
      secureUrl: `https://${connection.domain}${portOf('local-port')}/`,
      plainUrl: `http://${connection.domain}${portOf('local-plain-http-port')}/`,
      certificateFile: this.certificateFile,
    }
  }

  private async deploy(): Promise<void> {
    const { master } = this
    const wanted = await this.setting.parameters()
    await this.progress.write({ done: false })
    print('Deploying the demo: a frontend, a resilient hello and a site for it...')
    if (!(await master.findService(DEMO.frontend))) {
      const parameters = { domain: 'demo.localhost', ...wanted.frontend }
      await master.requestService(DEMO.frontend, { release: 'builtin:frontend', parameters })
    }
    await master.requestService(DEMO.hello, { release: 'builtin:hello', type: 'resilient', parameters: wanted.hello })
    await waitForService(master, DEMO.hello, patience)

    print('Taking a backup, and uploading a certificate to KeDiFa...')
    await Promise.all([waitUntilProtected(master, DEMO.hello, patience), this.publish()])
    await this.progress.write({ done: true })
  }

  private async publish(): Promise<void> {
    const { master } = this
    const frontend = await master.service(DEMO.frontend)
    await master.requestService(DEMO.site, {
      release: frontend.release,
      shared: true,
      sla: { instance_guid: frontend.instances[0]?.guid ?? '' },
      parameters: { [FOLLOW_KEYS.service]: DEMO.hello, custom_domain: SITE_NAME, 'https-only': 'false' },
    })
    const target = uploadTargetOf(await waitForService(master, DEMO.site, patience))

    const key = await generateKey()
    const holder = { name: SITE_NAME, hosts: [SITE_NAME] }
    const certificate = await createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 825 * DAY })
    await writeAtomically(this.certificateFile, certificate, { mode: 0o644 })
    await uploadBundle(target, certificate + key, new TokenFile(clientFileIn(this.setting.directory), target))
    await pollUntilDone(() => handshakeObstacle(this.setting.entrance(frontend.parameters), certificate), patience)
    // The upload has the frontend deployed once more, and Ready must come after that.
    await pollUntilDone(async () => {
      const { connection } = await master.service(DEMO.site)
      return connection['certificate-expires-at'] ? undefined : { reason: 'KeDiFa has not reported the upload yet.' }
    }, patience)
  }
}
