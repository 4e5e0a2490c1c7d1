import assert from 'node:assert/strict'
import { X509Certificate } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { takeBackup } from '#client/workflows/take-backup'
import { waitForService } from '#client/workflows/waiting'
import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { DAY } from '#runtime/time'
import { member } from '#test/cluster'
import { visit } from '#test/frontend'
import { NEVER } from '#test/tree'
import { TokenFile, uploadBundle, uploadTargetOf } from '../../packages/cli/credentials/key-upload.ts'
import { FailoverProbe } from './failover-probe.ts'

/** The name of a second user, who keeps asking for a host name that is taken. */
export const OTHER_TENANT = 'rival'
// biome-ignore lint/suspicious/noTemplateCurlyInString: it is buildout's syntax, which must stay text.
const HOSTILE_TEXT = '${buildout:directory} {{ 6 * 7 }} $(id) <b>"\'\n[part]'
const waitOptions = { timeoutMs: 120_000 }

/**
 * Repeats an operation with rising numbers. A failed attempt may still have taken effect, but no attempt before the
 * last acknowledged one may be in effect.
 */
class RepeatedOperation {
  last = 0
  acknowledged = []

  constructor(pauseMs, attempt) {
    Object.assign(this, { pauseMs, attempt })
  }

  async once() {
    const number = ++this.last
    await this.attempt(number)
    this.acknowledged.push(number)
  }

  async repeat(signal) {
    const failures = []
    while (!signal.aborted) {
      await this.once().catch((error) => failures.push(error))
      await setTimeout(this.pauseMs, undefined, { signal }).catch(() => undefined)
    }
    return failures
  }

  assertNotLost(number, what) {
    assert.ok(number >= this.acknowledged.at(-1), `${what} ${number} holds, and ${this.acknowledged.at(-1)} was stored`)
  }
}

/** Keeps a cluster busy with requests, uploads, visits and backups, and records what was acknowledged. */
export class Load {
  fingerprints = []
  keys = []
  checkedWrites = 0
  /** The ids of the backups, as the last round left them. */
  listed = []
  unexplained = []

  requests = new RepeatedOperation(1000, (number) =>
    this.master.requestService('app', { release: 'builtin:hello', parameters: { name: `${number} ${HOSTILE_TEXT}` } }),
  )
  uploads = new RepeatedOperation(1500, (number) => this.upload(number))
  writes = new RepeatedOperation(50, (number) =>
    this.visit(`/data/${number}`, { method: 'PUT', body: `write ${number}` }),
  )
  backups = new RepeatedOperation(1000, () => this.master.runBackup('shop'))
  claims = new RepeatedOperation(3000, (number) => this.claim(number))
  statusChecks = new RepeatedOperation(1000, async () => {
    this.unexplained.push(
      ...(await this.master.instances()).filter(({ status, message }) => status !== 'ok' && !message),
    )
  })

  constructor(frontend) {
    Object.assign(this, { frontend, master: frontend.master, probe: new FailoverProbe(frontend.master) })
  }

  async prepare() {
    const { frontend, master } = this
    const parameters = { 'resiliency-backup-periodicity': NEVER }
    await master.requestService('shop', { release: 'builtin:hello', type: 'resilient', parameters })
    await this.probe.prepare()
    this.shop = await waitForService(master, 'shop', waitOptions)
    await frontend.site('site', { 'url-service': 'shop' })
    this.target = uploadTargetOf(await master.service('site'))
    this.tokenFile = new TokenFile(frontend.cluster.cfg, this.target)
    await master.createUser({ name: OTHER_TENANT })
    await master.changeService('front', { open: true })
    for (const operation of [this.requests, this.uploads, this.writes, this.claims]) await operation.once()
    // The service's first backup came by itself, perhaps before the first write, so it belongs to no round.
    await takeBackup(master, 'shop', waitOptions)
    this.listed = (await frontend.cluster.json('backup', 'list', 'shop')).map(({ id }) => id)
    return this
  }

  /** Starts the load. Returns a function that stops it and returns the errors that the site's visitors got. */
  start() {
    const stopping = new AbortController()
    const kinds = [this.writes, this.requests, this.uploads, this.backups, this.claims, this.statusChecks]
    const all = [...kinds.map((operation) => operation.repeat(stopping.signal)), this.probe.write(stopping.signal)]
    return async () => {
      stopping.abort()
      return (await Promise.all(all))[0]
    }
  }

  /** Another user asks for the site's name. */
  claim(number) {
    const parameters = { custom_domain: 'site.test', url: `http://127.0.0.1:9/${number}` }
    return this.master
      .as(OTHER_TENANT)
      .requestService('claim', { release: 'builtin:frontend', shared: true, parameters })
  }

  async upload(number) {
    const key = await generateKey()
    const holder = { name: 'site.test', hosts: ['site.test'] }
    const certificate = await createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 90 * DAY })
    this.fingerprints[number] = new X509Certificate(certificate).fingerprint256
    this.keys.push(key.split('\n')[2])
    await uploadBundle(this.target, certificate + key, this.tokenFile)
  }

  async visit(path, options) {
    const url = `https://site.test${path}`
    const answer = await visit(this.frontend.node.address, url, { signal: AbortSignal.timeout(5000), ...options })
    assert.ok(answer.status < 300, `${url} got ${answer.status}`)
    return answer
  }

  /** Throws while something that was acknowledged is not in effect. */
  async assertApplied() {
    const app = await this.master.service('app')
    const greeting = await (await fetch(app.connection.url)).text()
    assert.equal(greeting, `Hello, ${app.parameters.name}`)
    this.requests.assertNotLost(Number.parseInt(app.parameters.name, 10), 'The request')
    const { certificate } = await this.visit('/')
    this.uploads.assertNotLost(this.fingerprints.indexOf(certificate.fingerprint256), 'The upload')
    await this.probe.assertServing()
  }

  /** Returns the writes that are new since the last call, and the folders that must hold them. */
  async backUp() {
    const numbers = this.writes.acknowledged.slice(this.checkedWrites)
    await takeBackup(this.master, 'shop', waitOptions)
    this.checkedWrites += numbers.length
    return { numbers, folders: ['hello0', 'hello1'].map((title) => `${member(this.shop, title).directory}/srv/data`) }
  }
}
