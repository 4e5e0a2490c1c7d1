import { createPrivateKey } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { wrap } from '#pki/envelope'
import { ApiCaller, requestForm } from '#test/api-caller'
import { RELEASE } from '#test/master'
import { SHOW } from '#test/workbench'
import { bundleOf } from '../bundles.ts'
import { filler, formOf, lines, MIB, numbered, past, slowKey } from './inputs.ts'

// Each sender sends its target something past a limit, and returns the answer or the answers.

export const requestOf = (fields) => JSON.stringify({ release: RELEASE, ...fields })
export const body = (make) => (target) => target.send('PUT', '/v1/services/large', make())
export const request = (make) => body(() => requestOf(make()))
export const xml = (make) => (target) => target.send('POST', '/requestComputerPartition', formWith(make()))
export const site = (make) => (target) => target.site(make())
export const profile = (make) => (target) => target.check(SHOW + make())
export const template = (text) => profile(() => `recipe = slapos.recipe.template:jinja2\ninline = ${text}`)
export const parameters = (make) => (target) => target.parameters(make())
export const services = (make) => (target) => target.apply(make())

/** The form escapes no more than it must, so that the most XML fits into a body. */
function formWith(parametersXml) {
  const fields = Object.entries({ ...requestForm('large', RELEASE), partition_parameter_xml: parametersXml })
  return fields.map(([key, value]) => `${key}=${value.replaceAll('&', '%26')}`).join('&')
}

const child = ({ send }, parent, title) => send('PUT', `/v1/instances/${parent}/children/${title}`, requestOf())

export async function manyChildren(target) {
  const { guid } = await target.master.admin.request('wide', RELEASE)
  return past({ allowed: 100, excess: 900 }, (index) => child(target, guid, `child${index}`))
}

export async function largeTree(target) {
  const guids = [(await target.master.admin.request('large tree', RELEASE)).guid]
  return past({ allowed: 999, excess: 200 }, async (index) => {
    const answer = await child(target, guids[Math.floor(index / 50)], `child${index}`)
    guids.push(/SOFTINST-\d+/.exec(answer.text)?.[0])
    return answer
  })
}

export function asNewUser(name, counts, make) {
  return async ({ master, sendAs }) => {
    const send = sendAs(await master.addUser(name))
    return past(counts, (index) => send(...make(index)))
  }
}

export async function bodiesAtOnce({ master, sendAs }) {
  const send = sendAs(await master.addUser('hasty'))
  const large = Buffer.from(requestOf({ sla: { a: filler(30 * MIB) } }))
  return Promise.all(numbered(30, (index) => send('PUT', `/v1/services/s${index}`, large)))
}

export function manyPartitions({ computer, sendAs }) {
  const partitions = numbered(12_000, (index) => ({ id: `slappart${index}`, address: '127.0.0.1', directory: '/p' }))
  return sendAs(computer)('PUT', `/v1/computers/${computer.id}/partitions`, JSON.stringify({ partitions }))
}

export function badTokens({ master, sendAs }) {
  const send = sendAs(new ApiCaller(master, { token: 'wrong', localAddress: '127.0.0.99' }))
  return past({ allowed: 20, excess: 2000 }, () => send('GET', '/v1/me'))
}

export async function renewals({ ca, send }) {
  const { certFile, key, csr } = await ca.enrol('renewing', { type: 'ec' })
  const envelope = JSON.stringify(
    wrap({ crt_pem: readFileSync(certFile, 'utf8'), renew_csr_pem: csr }, createPrivateKey(key)),
  )
  // The first certificate counts too.
  return past({ allowed: 99, excess: 900 }, () =>
    send('PUT', '/cas/crt/renew', envelope, { 'content-type': 'application/json' }),
  )
}

export const slowUpload = async (keys) =>
  formOf([
    ['file', (await bundleOf({ keys: 0 })) + numbered(keys, slowKey).join('')],
    ['passphrase', 'secret'],
  ])

/** A slow upload holds the others up. The uploads that get a place in the queue are refused for being empty. */
export async function uploadsAtOnce({ upload }) {
  // This opens the connections, so that the times are not those of 200 handshakes.
  await Promise.all(numbered(201, () => upload('')))
  const slow = upload(...(await slowUpload(1)))
  const answers = await Promise.all(numbered(200, () => upload('')))
  await slow
  const turnedAway = answers.filter(({ text }) => !/is empty/.test(text))
  if (turnedAway.length < 100) throw new Error(`Only ${turnedAway.length} were turned away.`)
  return turnedAway
}

/** Each site takes 50 kB, so the frontend is full well before the last. */
export async function manyRoutes({ front, backend, site }) {
  const longName = `${filler(60)}.`.repeat(3) + filler(50)
  const parametersOf = (index) => ({
    url: backend.url,
    'server-alias': lines(200, (n) => `${n}.${longName}.${index}.test`),
  })
  for (let index = 1000; index < 1500; index++) await front.requestSite(`large${index}`, parametersOf(index))
  await front.once('large1499', ({ status }) => status !== 'pending')
  return site(parametersOf(1_000_000))
}
