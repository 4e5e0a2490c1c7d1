import { readFileSync } from 'node:fs'
import { ApiCaller } from '#test/api-caller'
import { TestCluster } from '#test/cluster'
import { startBackend, TestFrontend } from '#test/frontend'
import { TestCa, TestKedifa } from '#test/keys'
import { RELEASE, TestMaster } from '#test/master'
import { program } from '#test/processes'
import { scratch, writeProfiles } from '#test/scratch'
import { bundleOf } from '../bundles.ts'
import { costOf, costOfProgram } from '../cost.ts'
import { peakMemoryMb } from '../measure.ts'
import { CAP_MB, CAPPED, capMemory, timed } from './caps.ts'

// Each target is a real program under the caps. `peakMb` returns its peak so far, and `serves` probes it.

/** Returns a function that sends a request, and answers with the status and the body in one text. */
function caller(actor) {
  return (...request) =>
    timed(async () => {
      const { status, text } = await actor.send(...request)
      return `${status} ${text}`
    })
}

function anonymous(t, { url, caFile }) {
  const actor = new ApiCaller({ url, caFile, actors: [] })
  t.teardown(() => actor.pool.destroy())
  return caller(actor)
}

async function capped({ pid }) {
  await capMemory(pid)
  return { peakMb: () => peakMemoryMb(pid) }
}

async function master(t) {
  const master = await TestMaster.create(t)
  const computer = await master.addComputer({ partitions: 2000 })
  let probes = 0
  return {
    ...(await capped(master.service)),
    master,
    computer,
    send: caller(master.admin),
    sendAs: caller,
    serves: async () => Boolean((await master.admin.request(`probe ${++probes}`, RELEASE)).guid),
  }
}

async function ca(t) {
  const ca = await TestCa.create(t)
  const send = anonymous(t, { url: ca.secureUrl, caFile: ca.caFile })
  let probes = 0
  const serves = async () => readFileSync((await ca.enrol(`probe${++probes}`, { type: 'ec' })).certFile).length > 0
  return { ...(await capped(ca.service)), ca, send, serves }
}

async function kedifa(t) {
  const kedifa = await TestKedifa.create(t)
  const { id, token } = await kedifa.newSite()
  const send = anonymous(t, { url: kedifa.url, caFile: kedifa.ca.caFile })
  const upload = (body, headers) => send('PUT', `/${id}?auth=${token}`, body, headers)
  const good = await bundleOf({})
  const serves = async () => (await upload(good)).text.startsWith('201')
  return { ...(await capped(kedifa.service)), home: kedifa.ca.home, upload, serves }
}

/** A refusal takes a request to the master, and a run of the frontend's profile. */
async function frontend(t) {
  const authorised = Array.from({ length: 50 }, (_unused, index) => `_SOFTINST-${index + 1}`).join(' ')
  const front = await TestFrontend.start(t, { parameters: { '-frontend-authorized-slave-string': authorised } })
  const backend = await startBackend(t)
  await front.site('bystander', { url: backend.url })
  const agent = front.cluster.facts.pids['COMP-1']
  await capMemory(agent)
  let peakMb = 0
  let sites = 0
  async function watched(ask) {
    let answer: unknown
    const cost = await costOf({ pids: [agent], folder: front.cluster.directory }, async () => {
      answer = await timed(() => ask().catch((error) => error.message))
    })
    peakMb = Math.max(peakMb, cost.peakMb)
    return answer
  }
  const errorsOf = async (parameters) => (await front.site(`site${++sites}`, parameters)).errors.join('\n')
  return {
    front,
    backend,
    site: (parameters) => watched(() => errorsOf({ url: backend.url, ...parameters })),
    peakMb: () => peakMb,
    serves: async () => (await front.visit('https://bystander.test/')).status === 200,
  }
}

/** Each case is a process of its own, so the peak is that of the last case. */
function commands(t, more = []) {
  let peakMb = 0
  async function run(files, ...words) {
    const cwd = writeProfiles(scratch(t), files)
    const ran = await costOfProgram([program, ...words, ...more], { prefix: CAPPED, cwd })
    peakMb = ran.peakMb ?? CAP_MB
    return { text: `exit ${ran.status}: ${ran.log}`, ms: ran.ms }
  }
  return { run, peakMb: () => peakMb }
}

function profiles(t) {
  const { run, peakMb } = commands(t)
  const check = (text, files) => run({ 'instance.cfg': text, ...files }, 'profile', 'check', 'instance.cfg')
  return { check, peakMb, serves: async () => (await check('[buildout]\nparts =')).text.startsWith('exit 0') }
}

async function command(t) {
  const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
  const { run, peakMb } = commands(t, ['--cfg', cluster.cfg])
  return {
    parameters: (text) => run({ file: text }, 'request', 'one', 'builtin:hello', '--param-file', 'file'),
    apply: (text) => run({ file: text }, 'apply', 'file'),
    peakMb,
    // Nothing may have been requested.
    serves: async () => (await cluster.json('list')).length === 0,
  }
}

export const PROGRAMS = { master, ca, kedifa, frontend, profiles, command }
