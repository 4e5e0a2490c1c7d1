import { appendFileSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { makeRequest } from './certificates.ts'
import { storageVariables } from './postgres.ts'
import { output, peer, run, runService } from './processes.ts'
import { freeSubnet, scratch } from './scratch.ts'

/** A CA on its own, with the stock `caucase` as its first user. */
export class TestCa {
  constructor(home, host, env) {
    Object.assign(this, { home, host, env, url: `http://${host}:8890`, secureUrl: `https://${host}:8891` })
    this.caFile = this.file('ca/service-ca.crt')
    this.userKey = this.file('user.pem')
    this.flags = ['--expect-service', this.file('services.csr'), '--expect-user', this.file('user.csr')]
  }

  static async create(t, { env, flags = () => [] } = {}) {
    const ca = new TestCa(scratch(t), `${await freeSubnet()}.0.1`, { ...env, ...(await storageVariables()) })
    ca.flags.push(...flags(ca))
    t.teardown(() => ca.service?.stop())
    await ca.start()
    const user = await makeRequest(ca.home, 'user')
    writeFileSync(ca.userKey, user.key)
    await ca.caucase('--mode', 'user', '--get-crt', await ca.send(user, '--mode', 'user'), ca.userKey)
    return ca
  }

  file(name) {
    return join(this.home, name)
  }

  async start() {
    this.service = await runService(
      ['ca', '--dir', this.file('ca'), '--listen', `${this.host}:8890`, ...this.flags],
      this.env,
    )
  }

  /** Starts another CA on the same database. That CA expects the KeDiFa in the folder "kedifa2". */
  async replica(t, host) {
    const ca = new TestCa(this.home, host, this.env)
    const flags = ['--listen', `${host}:8890`, '--expect-service', this.file('kedifa2/server.csr')]
    const service = await runService(['ca', '--dir', this.file('ca2'), ...flags], this.env)
    t.teardown(() => service.stop())
    return ca
  }

  /** The stock caucase keeps its own trust files, in the working folder. */
  tryCaucase(...parameters) {
    return run(peer('caucase'), ['--ca-url', this.url, ...parameters], { cwd: this.home, env: this.env })
  }

  caucase(...parameters) {
    return output(peer('caucase'), ['--ca-url', this.url, ...parameters], { cwd: this.home, env: this.env })
  }

  asUser(...parameters) {
    return this.caucase('--user-key', this.userKey, ...parameters)
  }

  async send({ requestFile }, ...options) {
    return (await this.caucase(...options, '--send-csr', requestFile)).split(' ')[0]
  }

  /** Enrols a service. `file` holds its key and its certificate, and `curl` lists the options that show them. */
  async enrol(name, options) {
    const request = await makeRequest(this.home, name, options)
    appendFileSync(this.file('services.csr'), request.csr)
    const send = (...parameters) => output('curl', ['-sSg', '--fail-with-body', ...parameters], { env: this.env })
    const id = await send('-T', request.requestFile, '-w', '%header{location}', `${this.url}/cas/csr`)
    const file = this.file(`${name}.pem`)
    writeFileSync(request.certFile, await send(`${this.url}/cas/crt/${id}`))
    writeFileSync(file, request.key + readFileSync(request.certFile))
    return { ...request, id, file, curl: ['--cert', file] }
  }
}

export class TestKedifa {
  log = ''

  constructor(ca, host) {
    Object.assign(this, { ca, host, dir: ca.file('kedifa'), url: `https://${host}:7879` })
    this.flags = ['--listen', `${host}:7879`]
  }

  static async create(t, { env, flags = [] } = {}) {
    const ca = await TestCa.create(t, { env, flags: (own) => ['--expect-service', own.file('kedifa/server.csr')] })
    const kedifa = new TestKedifa(ca, ca.host)
    t.teardown(() => kedifa.stop())
    kedifa.list([])
    await kedifa.start(...flags)
    kedifa.member = await ca.enrol('member')
    return kedifa
  }

  list(sites) {
    writeFileSync(this.ca.file('sites.new'), JSON.stringify({ sites }))
    renameSync(this.ca.file('sites.new'), this.ca.file('sites.json'))
  }

  async start(...flags) {
    const { ca } = this
    const settings = [
      '--dir',
      this.dir,
      '--ca-url',
      ca.url,
      '--ca-file',
      ca.caFile,
      '--reservations',
      ca.file('sites.json'),
    ]
    this.service = await runService(['kedifa', ...settings, ...this.flags, ...flags], ca.env)
  }

  async stop(signal) {
    await this.service?.stop(signal)
    this.log += this.service?.log ?? ''
    this.service = undefined
  }

  /** Returns the status and the body. */
  async call(path, ...options) {
    const parameters = ['-sSg', '--cacert', this.ca.caFile, '-w', '%{http_code}', ...options, this.url + path]
    const printed = await output('curl', parameters, { env: this.ca.env })
    return { status: Number(printed.slice(-3)), text: printed.slice(0, -3) }
  }

  asMember(path, ...options) {
    return this.call(path, ...this.member.curl, ...options)
  }

  /** Reserves an id and takes its token. */
  async newSite(given) {
    const id = given ?? (await this.asMember('/reserve-id', '-X', 'POST')).text
    const token = (await this.call(`/${id}/generateauth`)).text
    const send = (...options) => this.call(`/${id}?auth=${token}`, ...options)
    const upload = (content) => {
      writeFileSync(this.ca.file('upload'), content)
      return send('-X', 'PUT', '--data-binary', `@${this.ca.file('upload')}`)
    }
    return { id, token, send, upload, stored: async () => (await this.asMember(`/${id}`)).text }
  }
}
