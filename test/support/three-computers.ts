import assert from 'node:assert/strict'
import { X509Certificate } from 'node:crypto'
import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { DAY } from '#runtime/time'
import { TokenFile, uploadBundle, uploadTargetOf } from '../../packages/cli/credentials/key-upload.ts'
import { TestFrontend, visit } from './frontend.ts'
import { untilProtected } from './groups.ts'
import { eventually, signal } from './processes.ts'
import { ResilientService } from './resilient-service.ts'

const LIMIT_MS = 120_000
const TITLES = ['front', 'shop', 'reader', 'site']

/** Three computers with a frontend of three nodes, a resilient service behind a site, and a service that links to it. */
export class ThreeComputers {
  sites = 0

  /** `parameters` are for both resilient services. */
  static async start(t, parameters = {}) {
    const frontend = await TestFrontend.start(t, {
      nodes: 3,
      parameters: { '-frontend-quantity': '3', '-kedifa-standbys': '1' },
    })
    const { cluster, master } = frontend
    const stopped = []
    t.teardown(() => signal('CONT', stopped))
    const automatic = { failover: 'automatic', ...parameters }
    const shop = await new ResilientService({ cluster, stopped, title: 'shop' }).request(automatic)
    await master.requestService('reader', {
      release: 'builtin:hello',
      type: 'resilient',
      parameters: automatic,
      links: { name: 'shop' },
    })
    await frontend.site('site', { 'url-service': 'shop' })
    const three = Object.assign(new ThreeComputers(), { frontend, cluster, master, shop })
    await three.whole()
    for (const title of ['front', 'shop', 'reader']) await untilProtected(cluster, title)
    return three
  }

  /** Returns once every service is ok, and every group has a standby with a backup, away from its active instance. */
  whole() {
    return eventually(async () => {
      for (const { title, status, instances, groups } of await Promise.all(
        TITLES.map((one) => this.master.service(one)),
      )) {
        assert.equal(status, 'ok', `${title}: ${instances.map(({ message }) => message).join(' ')}`)
        assert.deepEqual(
          groups.flatMap(({ warnings }) => warnings),
          [],
        )
      }
      return true
    }, LIMIT_MS)
  }

  async nodesApartFrom(computer) {
    const { instances } = await this.master.service('front')
    return instances.filter((one) => one.title.startsWith('caddy-frontend') && one.computer !== computer)
  }

  /** Reads a file of the shop through the link of the reader, whose greeting holds the link's URL. */
  async readThroughLink(name) {
    const signal = AbortSignal.timeout(2000)
    const greeting = await (await fetch((await this.master.service('reader')).connection.url, { signal })).text()
    return (await fetch(`${greeting.replace('Hello, ', '')}/data/${name}`, { signal })).text()
  }

  /** Uploads a certificate for a site, and returns its fingerprint. */
  async upload(title) {
    const key = await generateKey()
    const holder = { name: `${title}.test`, hosts: [`${title}.test`] }
    const certificate = await createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 90 * DAY })
    const target = uploadTargetOf(await this.master.service(title))
    await uploadBundle(target, certificate + key, new TokenFile(this.cluster.cfg, target))
    return new X509Certificate(certificate).fingerprint256
  }

  /** Kills a computer, and checks that all goes on without it. Returns after how many seconds each thing worked again. */
  async lose(computer) {
    const { master, shop, frontend } = this
    const file = `before-${computer}`
    assert.ok(await (await shop.look()).put(file, computer))
    await shop.backUp()
    const uploaded = await this.upload('site')
    const nodes = await this.nodesApartFrom(computer)
    const answersOf = (url) =>
      Promise.all(nodes.map(({ address }) => visit(address, url, { signal: AbortSignal.timeout(2000) })))

    this.boot = await shop.switchOff(computer)
    const start = performance.now()
    const timed = (check) => eventually(check, LIMIT_MS).then(() => (performance.now() - start) / 1000)
    const title = `new${++this.sites}`
    await frontend.requestSite(title, { custom_domain: `${title}.test`, 'url-service': 'shop' })
    const [site, link, status, newSite] = await Promise.all([
      timed(async () => (await answersOf(`https://site.test/data/${file}`)).every(({ text }) => text === computer)),
      timed(async () => (await this.readThroughLink(file)) === computer),
      timed(async () =>
        (await master.instances(computer)).every(
          (one) => one.host || (one.status === 'error' && one.message.includes(computer)),
        ),
      ),
      timed(
        async () =>
          (await master.service(title)).status === 'ok' &&
          (await answersOf(`https://${title}.test/`)).every((one) => one.status === 200),
      ),
    ])
    const serves = async (url, fingerprint) =>
      (await answersOf(url)).every(({ certificate }) => certificate.fingerprint256 === fingerprint)
    await eventually(() => serves('https://site.test/', uploaded))
    let fingerprint = ''
    const upload = await timed(async () => {
      fingerprint = await this.upload('site')
      return true
    })
    await eventually(() => serves('https://site.test/', fingerprint))
    return { site, link, status, newSite, upload }
  }

  /** Starts the lost computer again. Returns after how many seconds all is whole. */
  async bringBack() {
    const start = performance.now()
    await this.boot()
    await this.whole()
    return (performance.now() - start) / 1000
  }
}
