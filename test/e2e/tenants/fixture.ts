import { readFileSync, statSync } from 'node:fs'
import { basename, join } from 'node:path'
import { asUser } from '#runtime/system/privileges'
import { NodeLayout } from '#services/node/state/layout'
import { ApiCaller } from '#test/api-caller'
import { makeCertificate } from '#test/certificates'
import { member } from '#test/cluster'
import { startBackend, TestFrontend } from '#test/frontend'
import { newKey } from '#test/master'
import { curl, eventually, run } from '#test/processes'
import { ClusterApi } from '#test/release'
import { writeFiles } from '#test/scratch'

export const PRIVATE_TEXT = 'only for ann'

/** A caller on the cluster's machine: a system user, with or without a certificate. */
export class LocalCaller {
  constructor(name, { uid, certFile, keyFile } = {}) {
    Object.assign(this, { name, uid, certFile, keyFile })
  }

  run(command, options) {
    const [program, ...parameters] = asUser(this.uid && { uid: this.uid, gid: this.uid }, command)
    return run(program, parameters, { cwd: '/', ...options })
  }

  /** The server's certificate is not what is tested here. */
  async call(url, ...options) {
    const credential = this.certFile ? ['--cert', this.certFile, '--key', this.keyFile] : []
    const command = ['curl', '-qsgk', '--max-time', '30', '-w', '%{http_code}', ...credential, ...options, url]
    const { stdout } = await this.run(command)
    return { status: Number(stdout.slice(-3)), text: stdout.slice(0, -3) }
  }
}

/** An administrator's open frontend. Ann has a site, a resilient hello and a database; Bob a site and a hello. */
export class TenantFixture {
  static async create(t, cluster) {
    const fixture = Object.assign(new TenantFixture(), { cluster })
    fixture.front = await TestFrontend.start(t, { cluster })
    fixture.admin = new ClusterApi(t, cluster)
    await fixture.admin.patch('services/front', { open: true })
    fixture.ann = await fixture.addUser(t, 'ann')
    fixture.bob = await fixture.addUser(t, 'bob')
    await fixture.deploy(t)
    await fixture.fill()
    return fixture
  }

  async addUser(t, name) {
    const { admin, cluster } = this
    await admin.post('users', { name })
    const { token } = await admin.post('enrolment-tokens', { user: name })
    const { key, csr } = await newKey()
    const { certificate: cert } = await admin.post('enrolments', { token, csr, kind: 'user' })
    writeFiles(cluster.home, { [`${name}.key`]: key, [`${name}.crt`]: cert })
    const [keyFile, certFile] = ['key', 'crt'].map((suffix) => join(cluster.home, `${name}.${suffix}`))
    const api = new ApiCaller({ url: cluster.facts.masterUrl, caFile: cluster.facts.caFile, actors: [] }, { cert, key })
    t.teardown(() => api.pool.destroy())
    return Object.assign(new LocalCaller(name, { keyFile, certFile }), { api })
  }

  settled({ api }, title, status = 'ok') {
    return eventually(async () => {
      const service = await api.get(`services/${title}`)
      return service.status === status && service
    }, 240_000)
  }

  async deploy(t) {
    const { ann, bob } = this
    const answer = (_request, response) => response.setHeader('cache-control', 'max-age=600').end(PRIVATE_TEXT)
    const backend = await startBackend(t, { answer })
    const site = (parameters) => ({ shared: true, parameters })
    const requests = [
      [ann, 'shop', 'builtin:frontend', site({ custom_domain: 'shop.test', url: backend.url, enable_cache: 'true' })],
      [ann, 'store', 'builtin:hello', { type: 'resilient' }],
      [ann, 'db', 'builtin:postgres'],
      [bob, 'blog', 'builtin:frontend', site({ custom_domain: 'blog.test' })],
      [bob, 'own', 'builtin:hello', { type: 'resilient', parameters: { 'resilient-clone-number': '0' } }],
    ]
    for (const [user, ...request] of requests) await user.api.request(...request)
    for (const [user, title] of requests) this[title] = await this.settled(user, title)
    await this.front.settled()
  }

  async fill() {
    const { ann, cluster, shop, store } = this
    await curl('--fail', '-X', 'PUT', '--data-binary', PRIVATE_TEXT, `${store.connection.url}/data/note`)
    this.backup = await ann.api.post('services/store/backups')
    await eventually(async () => (await ann.api.get('services/store/backups')).standbys[0].applied === this.backup.id)

    const takeToken = ({ connection }) => curl('--fail', '-k', connection['key-generate-auth-url'])
    this.tokens = { ann: await takeToken(shop), bob: await takeToken(this.blog) }
    this.siteKey = await makeCertificate(cluster.home, 'shop', { host: 'shop.test' })
    await curl('--fail', '-k', ...this.upload, shop.connection['key-upload-url'] + this.tokens.ann)
    await eventually(async () => (await this.front.visit('https://shop.test/')).certificate.subject.CN === 'shop')
  }

  /** curl's options that send Ann's key. */
  get upload() {
    return ['-X', 'PUT', '--data-binary', this.siteKey.cert + this.siteKey.key]
  }

  /** A process of an instance, with its partition's user and certificate. */
  inside(service, title = service.title) {
    const { directory, address, guid } = member(service, title)
    const tls = new NodeLayout(join(directory, '..', '..')).instanceTls(basename(directory))
    return Object.assign(new LocalCaller(title, { uid: statSync(directory).uid, ...tls }), { directory, address, guid })
  }

  /** The intruder is a member of a resilient tree, since a plain hello would have no certificate. */
  get intruder() {
    return Object.assign(this.inside(this.own, 'hello0'), { name: "Bob's partition" })
  }

  /** The intruders are Bob with his own credential, and a process in his partition. */
  get intruders() {
    return [this.bob, this.intruder]
  }

  nodeFile(name) {
    return join(this.front.node.directory, 'srv/frontend', name)
  }

  get routing() {
    return JSON.parse(readFileSync(join(this.front.node.directory, 'etc/routing.json'), 'utf8'))
  }
}

export const logUrlOf = ({ connection }) => new URL(JSON.parse(connection['log-access-url'])[0].split(' ')[1])
