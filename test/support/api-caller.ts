import { readFileSync } from 'node:fs'
import { createSecureContext } from 'node:tls'
import { Pool } from 'undici'
import { dictionary } from '#runtime/formats/python'
import { marshal, unmarshal } from '#services/master/api/slaptool/marshal'

/** Marshals a value as the stock client does, with plain objects for dictionaries. */
export function marshalAsPython(value) {
  const python = (item) => {
    if (Array.isArray(item)) return item.map(python)
    if (item?.constructor !== Object) return item
    return dictionary(Object.fromEntries(Object.entries(item).map(([key, inner]) => [key, python(inner)])))
  }
  return marshal(python(value))
}

export const loadDictionary = (xml) => Object.fromEntries(unmarshal(xml))

export const requestForm = (title, release, { parameters = {}, sla = {}, shared = false, state = null } = {}) => ({
  partition_reference: title,
  software_release: release,
  software_type: 'default',
  partition_parameter_xml: marshalAsPython(parameters),
  filter_xml: marshalAsPython(sla),
  shared_xml: marshalAsPython(shared),
  state: marshalAsPython(state),
})

/** Calls a master over TLS, with a certificate, an API token or neither. */
export class ApiCaller {
  /** If true, each call opens a new connection, as the stock client does. */
  reconnects = false

  constructor(master, { token, cert, key, localAddress } = {}) {
    this.credential = { token, cert, key }
    const secureContext = master.caFile && createSecureContext({ ca: readFileSync(master.caFile), cert, key })
    // A master in the test's process accepts one connection for each turn of the event loop, so a burst can take long.
    const connect = { secureContext, maxCachedSessions: 0, timeout: 120_000 }
    this.pool = new Pool(master.url, { localAddress, connect })
    master.actors.push(this)
  }

  async send(method, path, body, headers = {}) {
    const { token } = this.credential
    const response = await this.pool.request({
      method,
      path,
      body,
      reset: this.reconnects,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
    })
    return { status: response.statusCode, headers: response.headers, text: await response.body.text() }
  }

  /** Returns the JSON of the reply. An error reply is thrown as an error that has the reply's fields. */
  async json(method, path, value) {
    const { status, text } = await this.send(method, path, value === undefined ? undefined : JSON.stringify(value))
    const body = text ? JSON.parse(text) : undefined
    if (status >= 300) throw Object.assign(new Error(body.detail ?? body.title), body)
    return body
  }

  get = (path) => this.json('GET', `/v1/${path}`)
  put = (path, value) => this.json('PUT', `/v1/${path}`, value)
  post = (path, value) => this.json('POST', `/v1/${path}`, value)
  patch = (path, value) => this.json('PATCH', `/v1/${path}`, value)
  delete = (path) => this.json('DELETE', `/v1/${path}`)
  rpc = (name, value = {}) => this.json('POST', `/slapos.${name}`, value)

  slap(route, fields) {
    const form = new URLSearchParams(fields).toString()
    if (/^(get|register)/.test(route)) return this.send('GET', `/${route}?${form}`)
    return this.send('POST', `/${route}`, form, { 'content-type': 'application/x-www-form-urlencoded' })
  }

  /** Requests a service, and returns its root instance. */
  async request(title, release, fields = {}) {
    return (await this.put(`services/${encodeURIComponent(title)}`, { release, ...fields })).instances[0]
  }

  async root(title) {
    return (await this.get(`services/${encodeURIComponent(title)}`)).instances[0]
  }
}
