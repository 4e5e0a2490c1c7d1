import { readFileSync, writeFileSync } from 'node:fs'
import { Agent, request } from 'undici'
import { generateKey } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { makeChain, makeRequest } from '#test/certificates'
import { TestCa, TestKedifa } from '#test/keys'
import { eventually, launch, peer } from '#test/processes'
import { freeSubnet, scratch } from '#test/scratch'
import { median, report, scoped, throughput } from './measure.ts'
import { atLeast } from './targets.ts'

const CLIENTS = 4
const SITES = 100
const rate = (perSecond) => `${perSecond.toFixed(0)}/s`

/** Both servers get the same client. The client keeps a connection where the server lets it, unless told to `reset`. */
function clientOf(t, connect, { reset = false } = {}) {
  const dispatcher = new Agent({ connect })
  t.teardown(() => dispatcher.destroy())
  return async (method, url, body) => {
    const headers = body ? { 'content-type': 'application/pkcs10' } : {}
    const reply = await request(url, { dispatcher, method, body, headers, reset })
    const text = await reply.body.text()
    if (reply.statusCode >= 300) throw new Error(`${method} ${url}: ${reply.statusCode} ${text}`)
    return text || reply.headers.location
  }
}

const clientCertificateIn = (file) => ({ cert: readFileSync(file), key: readFileSync(file) })

function stockServer(t, name, parameters, cwd) {
  const child = launch(peer(name), parameters, { cwd, stdio: 'ignore' })
  t.teardown(() => child.kill('SIGKILL'))
}

async function stockCa(t) {
  const ca = new TestCa(scratch(t), `${await freeSubnet()}.0.1`)
  stockServer(t, 'caucased', ['--netloc', `${ca.host}:8890`], ca.home)
  const user = await makeRequest(ca.home, 'user')
  writeFileSync(ca.userKey, user.key)
  await ca.caucase('--mode', 'user', '--get-crt', await eventually(() => ca.send(user, '--mode', 'user')), ca.userKey)
  return ca
}

/** The stock KeDiFa gets its certificate from our CA, and trusts that CA's clients. */
async function stockKedifa(t, { ca }) {
  const server = await ca.enrol('stock', { extensions: [`subjectAltName=IP:${ca.host}`] })
  const files = ['--certificate', server.file, '--ca-certificate', ca.caFile, '--crl', ca.file('cas.crl.pem')]
  const state = ['--db', 'stock.sqlite', '--pidfile', 'stock.pid', '--logfile', 'stock.log']
  stockServer(t, 'kedifa', ['--ip', ca.host, '--port', '7880', ...files, ...state], ca.home)
  return `https://${ca.host}:7880`
}

function compare(name, ours, stock, target) {
  const ratio = ours / stock
  const figures = `slapstack ${rate(ours)}, stock ${rate(stock)}: ${ratio.toFixed(1)} times`
  report(name, figures, target && atLeast(ratio, target, ' times'))
}

/** Returns the median rate of three runs, after a run that warms up. */
async function steady(count, call) {
  const rates = []
  for (let round = 0; round < 4; round++) rates.push(await throughput(count, CLIENTS, call))
  return median(rates.slice(1))
}

async function signatures(t) {
  const key = await generateKey('rsa')
  let made = 0
  async function measure(ca, count, options) {
    const requests = await Promise.all(
      Array.from({ length: 4 * count }, () => createRequest(key, { name: `${made++}` })),
    )
    const call = clientOf(t, { ...clientCertificateIn(ca.userKey), rejectUnauthorized: false }, options)
    return steady(count, async () => {
      const id = await call('PUT', `${ca.url}/cas/csr`, requests.pop())
      await call('PUT', `${ca.secureUrl}/cas/crt/${id}`)
      await call('GET', `${ca.url}/cas/crt/${id}`)
    })
  }
  const [ours, stock] = [await TestCa.create(t), await stockCa(t)]
  compare('Signatures: send, sign and fetch', await measure(ours, 500), await measure(stock, 80), {
    floor: 1.5,
    aim: 5,
  })
  const reset = { reset: true }
  compare('The same, with a connection for each call', await measure(ours, 150, reset), await measure(stock, 80, reset))
}

async function addSites(call, url, count, bundle) {
  const sites = []
  await throughput(count, CLIENTS, async () => {
    const id = await call('POST', `${url}/reserve-id`)
    const site = {
      download: `${url}/${id}`,
      upload: `${url}/${id}?auth=${await call('GET', `${url}/${id}/generateauth`)}`,
    }
    await call('PUT', site.upload, bundle)
    sites.push(site)
  })
  return sites
}

/** Steps through the sites by a prime, so that neighbours in the database are not asked for in turn. */
function traffic(call, sites) {
  let turn = 0
  const next = () => sites[(++turn * 7919) % sites.length]
  return {
    uploads: (bundle, count) => steady(count, () => call('PUT', next().upload, bundle)),
    downloads: (count) => steady(count, () => call('GET', next().download)),
  }
}

async function keys(t) {
  const kedifa = await TestKedifa.create(t)
  const { ca } = kedifa
  const bundles = {}
  for (const type of ['rsa', 'ec']) {
    const { leaf, intermediate } = await makeChain(ca.home, 'site.test', type)
    bundles[type] = leaf.cert + leaf.key + intermediate.cert
  }
  const connect = { ca: readFileSync(ca.caFile), ...clientCertificateIn(kedifa.member.file) }
  const [call, callOnce] = [clientOf(t, connect), clientOf(t, connect, { reset: true })]
  const stockUrl = await stockKedifa(t, kedifa)
  await eventually(() => call('POST', `${stockUrl}/reserve-id`))
  const ourSites = await addSites(call, kedifa.url, SITES, bundles.ec)
  const [ours, once] = [traffic(call, ourSites), traffic(callOnce, ourSites)]
  const stock = traffic(call, await addSites(call, stockUrl, SITES, bundles.ec))

  const ofStock = {
    downloads: await stock.downloads(150),
    rsa: await stock.uploads(bundles.rsa, 30),
    ec: await stock.uploads(bundles.ec, 100),
  }
  compare('Uploads of an RSA bundle', await ours.uploads(bundles.rsa, 400), ofStock.rsa, { floor: 5 })
  compare('Uploads of an ECDSA bundle', await ours.uploads(bundles.ec, 400), ofStock.ec, { floor: 2, aim: 5 })
  compare('Downloads', await ours.downloads(4000), ofStock.downloads, { floor: 5 })
  compare('RSA uploads, with a connection for each', await once.uploads(bundles.rsa, 150), ofStock.rsa)
  compare('Downloads, with a connection for each', await once.downloads(200), ofStock.downloads)

  const big = await TestKedifa.create(t)
  const callBig = clientOf(t, { ca: readFileSync(big.ca.caFile), ...clientCertificateIn(big.member.file) })
  const many = traffic(callBig, await addSites(callBig, big.url, 10_000, bundles.ec))
  for (const [name, measure] of [
    ['Uploads', (side) => side.uploads(bundles.ec, 300)],
    ['Downloads', (side) => side.downloads(3000)],
  ]) {
    const ratios = []
    for (let round = 0; round < 3; round++) ratios.push((await measure(many)) / (await measure(ours)))
    const ratio = median(ratios)
    report(
      `${name} with 10,000 keys stored`,
      `${ratio.toFixed(2)} times the rate with ${SITES}`,
      atLeast(ratio, { floor: 0.7, aim: 0.9 }, ' times'),
    )
  }
}

await scoped(signatures)
await scoped(keys)
