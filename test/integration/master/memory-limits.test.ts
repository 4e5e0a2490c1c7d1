import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect } from 'node:tls'
import t from 'tap'
import { RELEASE, TestMaster } from '#test/master'
import { eventually } from '#test/processes'

const MIB = 1024 * 1024
const large = (bytes) => ({ parameters: { a: 'x'.repeat(bytes) } })

const master = await TestMaster.create(t)
const [ann, bob] = [await master.addUser('ann'), await master.addUser('bob')]

/** Starts a call that sends no more than `text`, and does not read the reply. */
async function begin(t, user, line, text) {
  const { token } = await user.post('tokens', {})
  const { hostname: host, port } = new URL(master.url)
  const socket = connect({ host, port, ca: readFileSync(master.caFile) }).on('error', () => undefined)
  t.teardown(() => socket.destroy())
  await once(socket, 'secureConnect')
  const head = `${line} HTTP/1.1\r\nHost: ${host}\r\nAuthorization: Bearer ${token}\r\n`
  await new Promise((resolve) => socket.write(head + text, resolve))
  return socket
}

/** The body is larger than the kernel's buffers, so the master is reading it once this function returns. */
function stalledUpload(t, user) {
  return begin(t, user, 'PUT /v1/services/stalled', `Content-Length: ${31 * MIB}\r\n\r\n${' '.repeat(30 * MIB)}`)
}

t.test("one user's large bodies take turns, and delay nothing else", async (t) => {
  const stalled = await stalledUpload(t, ann)
  const waiting = ann.request('second', RELEASE, large(100_000))
  t.ok(await bob.request('other', RELEASE, large(MIB)), "another user's passes")
  t.ok(await ann.request('small', RELEASE), 'a small one passes')
  await t.rejects(ann.root('second'), { status: 404 })
  stalled.destroy()
  t.has(await waiting, { title: 'second' })
})

t.test('a sender that has gone silent loses its turn, and one that left while it waited takes none', async (t) => {
  const stalled = await stalledUpload(t, ann)
  const closed = once(stalled.resume(), 'close')
  const impatient = await begin(t, ann, 'PUT /v1/services/gone', `Content-Length: ${MIB}\r\n\r\n`)
  impatient.destroy()
  t.has(await ann.request('third', RELEASE, large(100_000)), { title: 'third' })
  await closed
})

t.test('replies that a user does not read are bounded', async (t) => {
  await ann.request('heavy', RELEASE, large(7 * MIB))
  const unread = []
  for (let count = 0; count < 25; count++) unread.push(await begin(t, ann, 'GET /v1/services/heavy', '\r\n'))
  await t.rejects(ann.root('heavy'), { status: 503, code: 'TOO_MUCH_UNREAD' })
  t.ok(await ann.root('small'), 'a small reply passes')
  t.ok(await bob.root('other'), "another user's passes")
  for (const socket of unread) socket.destroy()
  t.ok(await eventually(() => ann.root('heavy')))
})
