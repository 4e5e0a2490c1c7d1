import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { Pool } from 'undici'
import { send, startBackend, TestFrontend } from '#test/frontend'
import { TestKedifa } from '#test/keys'
import { bundleOf } from '../bundles.ts'
import { costOf } from '../cost.ts'
import { throughput } from '../measure.ts'
import { atBothSizes, LINEAR, reportGrowth } from './ratios.ts'

const UPLOADS = 30
const MEGABYTE = Buffer.alloc(1_000_000, 'x')

export async function bundles(t) {
  const kedifa = await TestKedifa.create(t)
  const { id, token } = await kedifa.newSite()
  const pool = new Pool(kedifa.url, { connect: { ca: readFileSync(kedifa.ca.caFile) } })
  t.teardown(() => pool.destroy())
  async function upload(body) {
    const reply = await pool.request({ method: 'PUT', path: `/${id}?auth=${token}`, body })
    const answer = await reply.body.text()
    if (reply.statusCode !== 201) throw new Error(`An upload got ${reply.statusCode}: ${answer}`)
  }
  const costs = await atBothSizes(19, async (certificates) => {
    // The certificates have text around them, as "openssl x509 -text" leaves it.
    const bundle = (await bundleOf({ certificates })).padEnd(certificates * 2700, 'Some text.\n')
    await upload(bundle)
    return costOf({ pids: [kedifa.service.pid] }, () => throughput(UPLOADS, 1, () => upload(bundle)))
  })
  reportGrowth(`${UPLOADS} uploads to KeDiFa of 19 certificates in 51 kB, and of 190 in 513 kB`, costs, {
    time: LINEAR,
  })
}

async function countBytes(request, response) {
  let bytes = 0
  for await (const chunk of request) bytes += chunk.length
  return response.end(`${bytes}`)
}

export async function bodies(t) {
  const front = await TestFrontend.start(t)
  const backend = await startBackend(t, { answer: countBytes })
  await front.site('upload', { url: backend.url })
  const pids = [front.pidOf(/frontend router/), front.pidOf(/caddy run/)]

  async function upload(megabytes) {
    const request = send(front.node.address, 'https://upload.test/', { method: 'POST' })
    const sending = pipeline(Readable.from(Array(megabytes).fill(MEGABYTE)), request)
    const [[response]] = await Promise.all([once(request, 'response'), sending])
    const answer = await text(response)
    if (Number(answer) !== megabytes * MEGABYTE.length) throw new Error(`The backend got: ${answer}`)
  }
  const costs = await atBothSizes(200, (megabytes) => costOf({ pids }, () => upload(megabytes)))
  reportGrowth('A request body of 200 MB and of 2 GB, through the frontend', costs, { time: LINEAR })
}
