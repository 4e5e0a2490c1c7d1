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
import { Till } from './failover-probe.ts'

export const RIVAL = 'rival'
// biome-ignore lint/suspicious/noTemplateCurlyInString: it is buildout's syntax, which must stay text.
const SYNTAX = '${buildout:directory} {{ 6 * 7 }} $(id) <b>"\'\n[part]'
const patience = { timeoutMs: 120_000 }

/** Numbered tries. One that failed may still have taken effect, but none before the last acknowledged one holds. */
class Tries {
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

  assertHolds(number, what) {
    assert.ok(number >= this.acknowledged.at(-1), `${what} ${number} holds, and ${this.acknowledged.at(-1)} was stored`)
  }
}

/** Requests, uploads, visits and backups, with a record of what was acknowledged. */
export class Load {
  fingerprints = []
  keys = []
  checkedWrites = 0
  /** The ids of the backups, as the last round left them. */
  listed = []
  unexplained = []

  requests = new Tries(1000, (number) =>
    this.master.requestService('app', { release: 'builtin:hello', parameters: { name: `${number} ${SYNTAX}` } }),
  )
  uploads = new Tries(1500, (number) => this.upload(number))
  writes = new Tries(50, (number) => this.visit(`/data/${number}`, { method: 'PUT', body: `write ${number}` }))
  backups = new Tries(1000, () => this.master.runBackup('shop'))
  claims = new Tries(3000, (number) => this.claim(number))
  looks = new Tries(1000, async () => {
    this.unexplained.push(
      ...(await this.master.instances()).filter(({ status, message }) => status !== 'ok' && !message),
    )
  })

  constructor(frontend) {
    Object.assign(this, { frontend, master: frontend.master, till: new Till(frontend.master) })
  }

  async prepare() {
    const { frontend, master } = this
    const parameters = { 'resiliency-backup-periodicity': NEVER }
    await master.requestService('shop', { release: 'builtin:hello', type: 'resilient', parameters })
    await this.till.prepare()
    this.shop = await waitForService(master, 'shop', patience)
    await frontend.site('site', { 'url-service': 'shop' })
    this.target = uploadTargetOf(await master.service('site'))
    this.tokenFile = new TokenFile(frontend.cluster.cfg, this.target)
    await master.createUser({ name: RIVAL })
    await master.changeService('front', { open: true })
    for (const tries of [this.requests, this.uploads, this.writes, this.claims]) await tries.once()
    // The service's first backup came by itself, perhaps before the first write, so it belongs to no round.
    await takeBackup(master, 'shop', patience)
    this.listed = (await frontend.cluster.json('backup', 'list', 'shop')).map(({ id }) => id)
    return this
  }

  /** Returns what ends it, and gives the failures of the site's visitors. */
  start() {
    const stopping = new AbortController()
    const kinds = [this.writes, this.requests, this.uploads, this.backups, this.claims, this.looks]
    const all = [...kinds.map((tries) => tries.repeat(stopping.signal)), this.till.write(stopping.signal)]
    return async () => {
      stopping.abort()
      return (await Promise.all(all))[0]
    }
  }

  /** Another user asks for the site's name. */
  claim(number) {
    const parameters = { custom_domain: 'site.test', url: `http://127.0.0.1:9/${number}` }
    return this.master.as(RIVAL).requestService('claim', { release: 'builtin:frontend', shared: true, parameters })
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
    this.requests.assertHolds(Number.parseInt(app.parameters.name, 10), 'The request')
    const { certificate } = await this.visit('/')
    this.uploads.assertHolds(this.fingerprints.indexOf(certificate.fingerprint256), 'The upload')
    await this.till.assertServing()
  }

  /** Returns the writes that are new since the last call, and the folders that must hold them. */
  async backUp() {
    const numbers = this.writes.acknowledged.slice(this.checkedWrites)
    await takeBackup(this.master, 'shop', patience)
    this.checkedWrites += numbers.length
    return { numbers, folders: ['hello0', 'hello1'].map((title) => `${member(this.shop, title).directory}/srv/data`) }
  }
}
